"""Report hooks that show a run: TensorBoard and a progress bar."""

from .tensorboard import TensorBoardHook

__all__ = ["TensorBoardHook"]  # Released pickles look for it here.
