"""`fit`, `fit_path` and their checkpoints."""

from .fitting import fit

__all__ = ["fit"]  # Released pickles look for it here.
