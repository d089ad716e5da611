"""The parts that make up the method: the paper's, and the defaults for each kind of objective."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

from ..batch.anchor import Anchor
from ..batch.running import RunningKronecker
from ..core.checks import check_count
from ..linear.head import Head
from ..method.iteration import Method
from ..method.parts.damping import GradientDamping, NoDamping
from ..method.parts.forcing import ConstantForcing, GradientForcing
from ..method.parts.line_search import Armijo
from ..method.parts.plane_search import AdaptiveSearch
from ..method.parts.sampling import (
    AdaptiveHessian,
    AllRows,
    BernsteinGradient,
    BernsteinHessian,
    VarianceGradient,
)
from ..method.system import AutoPreconditioner, NoPreconditioner

PAPER = Method(
    forcing=GradientForcing(),
    gradient_sample=BernsteinGradient(),
    hessian_sample=BernsteinHessian(),
    curvature="hessian",
    damping=NoDamping(),
    preconditioner=NoPreconditioner(),
    max_cg_iterations=10_000,  # Only a guard: the paper stops CG by the forcing term alone.
    line_search=Armijo(),
)

FINITE_SUM = Method(
    forcing=ConstantForcing(),
    gradient_sample=VarianceGradient(),
    hessian_sample=AdaptiveHessian(),
    curvature="gauss-newton",
    damping=GradientDamping(),
    preconditioner=AutoPreconditioner(),
    max_cg_iterations=500,
    line_search=AdaptiveSearch(),
)

# Taking rows out of a sparse matrix and transposing them costs more than a solve saves.
SPARSE_HEAD = replace(FINITE_SUM, gradient_sample=AllRows(), hessian_sample=AllRows())

# A closure is seldom convex, and from a far start bold steps end on plateaus.
FIXED_CLOSURE = replace(
    SPARSE_HEAD, forcing=GradientForcing(eta_max=0.1), damping=GradientDamping(strength=1.0)
)

CHANGING_BATCHES = replace(
    FIXED_CLOSURE,
    forcing=ConstantForcing(0.1),
    damping=Anchor(),
    preconditioner=RunningKronecker(),
    max_cg_iterations=1,  # More fit the batch better, and the model no better for their cost.
    # A step that realises less than this share of its slope has met the network's nonlinearity.
    line_search=Armijo(c=0.4, trials=4),
)

_REQUIRED_METHODS = {
    "forcing": ("term", "ConstantForcing(0.1)"),
    "gradient_sample": ("estimate", "FixedSize(1000)"),
    "hessian_sample": ("draw", "FixedSize(1000)"),
    "damping": ("damp", "NoDamping()"),
    "preconditioner": ("build", "NoPreconditioner()"),
    "line_search": ("search", "Armijo()"),
}


def for_head(head: Head) -> Method:
    return SPARSE_HEAD if head.features.sparse else FINITE_SUM


def checked_parts(**parts: Any) -> dict[str, Any]:
    """The parts that were given, once each has been found fit for its place."""
    parts = {name: part for name, part in parts.items() if part is not None}
    for name, (method, example) in _REQUIRED_METHODS.items():
        if name in parts and (isinstance(parts[name], type) or not hasattr(parts[name], method)):
            raise TypeError(
                f"{name} must be a part from torch_newton_cg.parts, such as {example}, "
                f"but is {parts[name]!r}."
            )
    if parts.get("curvature", "hessian") not in ("hessian", "gauss-newton"):
        raise ValueError(
            f'curvature must be "hessian" or "gauss-newton", not {parts["curvature"]!r}.'
        )
    check_count("max_cg_iterations", parts.get("max_cg_iterations", 1))
    return parts
