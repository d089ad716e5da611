"""The direction of the batch step, and each parameter's state. Start at `reference.py`."""
