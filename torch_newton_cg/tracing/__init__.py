"""Runs a model and its loss while watching the torch calls that they make."""
