"""The parts of the method, for the keywords of `NewtonCG`. `docs/reference.md` lists them."""

from .autograd.preconditioners.dense import Dense
from .autograd.preconditioners.kronecker import Kronecker
from .batch.anchor import Anchor
from .batch.running import RunningKronecker
from .linear.preconditioners.blocks import Blocks
from .linear.preconditioners.diagonal import Diagonal
from .linear.preconditioners.eigenbasis import Eigenbasis
from .method.parts.damping import GradientDamping, NoDamping
from .method.parts.forcing import ConstantForcing, EisenstatWalker, GradientForcing
from .method.parts.line_search import Armijo, BoundedNoise, DynamicAccuracy
from .method.parts.plane_search import AdaptiveSearch
from .method.parts.sampling import (
    AdaptiveHessian,
    AllRows,
    BernsteinGradient,
    BernsteinHessian,
    FixedSize,
    VarianceGradient,
)
from .method.system import AutoPreconditioner, NoPreconditioner

__all__ = sorted(name for name in dir() if name[0].isupper())
