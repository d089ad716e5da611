"""Finds a linear head in a model, and builds its oracle. `build.py` is the entry."""
