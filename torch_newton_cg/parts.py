"""The parts of the method, for the keywords of `NewtonCG`. `docs/reference.md` lists them."""

from .method.anchor import Anchor
from .method.damping import GradientDamping, NoDamping
from .method.forcing import ConstantForcing, EisenstatWalker, GradientForcing
from .method.line_search import Armijo, BoundedNoise, DynamicAccuracy
from .method.sampling import (
    AdaptiveHessian,
    AllRows,
    BernsteinGradient,
    BernsteinHessian,
    FixedSize,
    VarianceGradient,
)
from .method.subspace import AdaptiveSearch
from .preconditioners.auto import AutoPreconditioner, NoPreconditioner
from .preconditioners.blocks import Blocks
from .preconditioners.dense import Dense
from .preconditioners.diagonal import Diagonal
from .preconditioners.eigenbasis import Eigenbasis
from .preconditioners.kronecker import Kronecker
from .preconditioners.running import RunningKronecker

__all__ = [
    "AdaptiveHessian",
    "AdaptiveSearch",
    "AllRows",
    "Anchor",
    "Armijo",
    "AutoPreconditioner",
    "BernsteinGradient",
    "BernsteinHessian",
    "Blocks",
    "BoundedNoise",
    "ConstantForcing",
    "Dense",
    "Diagonal",
    "DynamicAccuracy",
    "Eigenbasis",
    "EisenstatWalker",
    "FixedSize",
    "GradientDamping",
    "GradientForcing",
    "Kronecker",
    "NoDamping",
    "NoPreconditioner",
    "RunningKronecker",
    "VarianceGradient",
]
