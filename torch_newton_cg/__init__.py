"""Subsampled line-search Newton-CG for PyTorch."""

from .method.report import Status, StepReport
from .monitoring import TensorBoardHook
from .optimizer import NewtonCG
from .oracles.autograd.inexact import InexactObjective
from .path import PathResult, fit_path
from .problem import FiniteSum
from .run import ConvergenceWarning, FitResult
from .training import fit

__version__ = "0.1.0"

__all__ = [
    "ConvergenceWarning",
    "FiniteSum",
    "FitResult",
    "InexactObjective",
    "NewtonCG",
    "PathResult",
    "Status",
    "StepReport",
    "TensorBoardHook",
    "fit",
    "fit_path",
]
