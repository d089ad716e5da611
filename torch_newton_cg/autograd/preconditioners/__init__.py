"""Preconditioners for any model. `choice.py` picks the default."""
