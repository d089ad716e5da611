"""Any model or closure in float64, for certification."""

from __future__ import annotations

import math
from collections.abc import Callable

import torch
from torch import Tensor

from ..core.devices import widened
from ..core.flat import FlatParameters
from ..core.protocols import Operator, Sample
from ..data.shards import Ranks
from ..method.penalty import Penalty
from ..method.point import Point
from ..tracing.widening import Widening
from .domain import DOMAIN_ERRORS, value_or_nan
from .graphs.curvature import GraphCurvature

# Up to this many parameters the Hessian is factored, from one product for each.
MAX_FACTORED = 512

PointMaker = Callable[[Widening, Tensor], Point]
"""`(widening, x)`: the point x of the same loss, as a function of the widening's parameters."""


def failure_in_float64(reached: Callable[[], list[bool]], expected: list[bool]) -> str | None:
    """`reached()` runs the loss in float64, and says which parameters it uses there."""
    try:
        found = reached()
    except (*DOMAIN_ERRORS, TypeError) as error:
        return f"the model fails there with {str(error)[:80]!r}"
    return None if found == expected else "a scripted or exported part keeps its own dtype"


class PreciseGraphs:
    is_smooth = False

    def __init__(
        self,
        make: PointMaker,
        parameters: FlatParameters,
        size: int,
        ranks: Ranks,
        gauss_newton: bool,
    ) -> None:
        self.make, self.widening, self.rows = make, Widening(parameters), Sample(size)
        self.ranks, self.gauss_newton = ranks, gauss_newton
        self.like = widened(parameters.tensors[0].detach().flatten()[:0])
        self.can_factor = sum(parameters.sizes) <= MAX_FACTORED

    def value(self, x: Tensor) -> tuple[float, Tensor]:
        if x.isfinite().all():
            found = value_or_nan(lambda: self.point(x).gradient(self.rows), None, self.ranks)
            # A closure that changes the parameters has given the loss of another point.
            if found and torch.equal(self.widening.parameters.read(), x):
                return found.loss, found.value
        return math.nan, torch.full_like(x, math.nan)

    def hessian(self, x: Tensor, free: Tensor) -> GraphHessian:
        curvature = self.point(x).curvature(self.rows, self.gauss_newton)
        assert isinstance(curvature, GraphCurvature)
        return GraphHessian(curvature, self)

    def gap_bound(self, x: Tensor, gradient: Tensor, penalty: Penalty) -> float:
        return penalty.gap_bound(gradient)

    def point(self, x: Tensor) -> Point:
        self.widening.parameters.write(x, tracked=False)
        return self.make(self.widening, x)


class GraphHessian:
    def __init__(self, curvature: GraphCurvature, owner: PreciseGraphs) -> None:
        self.curvature, self.owner = curvature, owner

    def times(self, vector: Tensor) -> Tensor:
        self.owner.point(self.curvature.x)  # A trial may have moved the parameters since.
        return self.curvature(vector)

    def dense(self, basis: Tensor | None = None) -> Tensor:
        return self.curvature.dense(basis)

    def preconditioner(self, shift: Tensor, eps: float) -> tuple[Tensor, Operator]:
        diagonal = self.curvature.diagonal() + shift
        return diagonal, torch.where(diagonal > 0, diagonal.reciprocal(), 1.0).mul
