"""Subsampled line-search Newton-CG for PyTorch."""

from . import _legacy
from .autograd.inexact import InexactObjective
from .core.errors import ConvergenceWarning
from .core.report import Status, StepReport
from .monitoring.tensorboard import TensorBoardHook
from .optimizer.newton_cg import NewtonCG, NewtonCGW
from .optimizer.problem import FiniteSum
from .training.fitting import fit
from .training.path import PathResult, fit_path
from .training.result import FitResult

_legacy.register_old_modules()

__version__ = "0.1.0"

__all__ = [
    "ConvergenceWarning",
    "FiniteSum",
    "FitResult",
    "InexactObjective",
    "NewtonCG",
    "NewtonCGW",
    "PathResult",
    "Status",
    "StepReport",
    "TensorBoardHook",
    "fit",
    "fit_path",
]
