"""The length of the batch step. `protocol.py` says what a rule for it is given."""
