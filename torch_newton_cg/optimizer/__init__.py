"""The torch.optim contract: groups, saved state, and which step to take."""

from .newton_cg import NewtonCG

__all__ = ["NewtonCG"]  # Released pickles look for it here.
