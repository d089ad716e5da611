"""Preconditioners, one to a file."""
