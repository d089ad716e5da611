"""The parts of the method, for the keywords of `NewtonCG`. `docs/reference.md` lists them."""

from .autograd.preconditioners.dense import Dense
from .autograd.preconditioners.kronecker import Kronecker
from .batch.anchor import Anchor
from .batch.running import RunningKronecker
from .linear.preconditioners.blocks import Blocks
from .linear.preconditioners.diagonal import Diagonal
from .linear.preconditioners.eigenbasis import Eigenbasis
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
from .method.system import AutoPreconditioner, NoPreconditioner

__all__ = sorted(name for name in dir() if name[0].isupper())
