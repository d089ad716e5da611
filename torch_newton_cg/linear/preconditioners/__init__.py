"""Preconditioners for a linear head. `choice.py` picks the default."""
