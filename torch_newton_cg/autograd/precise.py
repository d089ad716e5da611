"""Any model or closure in float64, for the audit."""

from __future__ import annotations

import math
from collections.abc import Callable

import torch
from torch import Tensor

from ..core.devices import widened
from ..core.flat import FlatParameters
from ..core.protocols import Operator, Sample
from ..data.shards import Ranks
from ..method.point import Point
from ..tracing.widening import Widening
from .curvature import GraphCurvature
from .domain import DOMAIN_ERRORS, value_or_nan

# Up to this many parameters the Hessian is factored, from one product for each.
MAX_FACTORED = 512

PointMaker = Callable[[Widening, Tensor], Point]
"""`(widening, x)`: the point x of the same loss, as a function of the widening's parameters."""


def precise_graphs(
    make: PointMaker, parameters: FlatParameters, size: int, ranks: Ranks, gauss_newton: bool
) -> PreciseGraphs | None:
    """None if the model does not run in float64, as a TorchScript module may not."""
    objective = PreciseGraphs(make, Widening(parameters), size, ranks, gauss_newton)
    try:
        objective.expand(widened(parameters.read()))
    except (*DOMAIN_ERRORS, TypeError):
        return None
    return objective


class PreciseGraphs:
    def __init__(
        self, make: PointMaker, widening: Widening, size: int, ranks: Ranks, gauss_newton: bool
    ) -> None:
        self.make, self.widening, self.rows, self.ranks = make, widening, Sample(size), ranks
        self.gauss_newton = gauss_newton
        self.can_factor = sum(widening.parameters.sizes) <= MAX_FACTORED

    def widened(self, vector: Tensor) -> Tensor:
        return widened(vector)

    def value(self, x: Tensor) -> tuple[float, Tensor]:
        nan = math.nan, torch.full_like(x, math.nan)
        if not x.isfinite().all():
            return nan
        found = value_or_nan(lambda: self.expand(x), nan, self.ranks)
        # A closure that changes the parameters has given the loss of another point.
        return found if torch.equal(self.widening.parameters.read(), x) else nan

    def expand(self, x: Tensor) -> tuple[float, Tensor]:
        gradient = self._point(x).gradient(self.rows)
        return gradient.loss, gradient.value

    def hessian(self, x: Tensor) -> GraphHessian:
        curvature = self._point(x).curvature(self.rows, self.gauss_newton)
        assert isinstance(curvature, GraphCurvature)
        return GraphHessian(curvature)

    def _point(self, x: Tensor) -> Point:
        self.widening.parameters.write(x)
        return self.make(self.widening, x)


class GraphHessian:
    def __init__(self, curvature: GraphCurvature) -> None:
        self.times = self.curvature = curvature

    def in_basis(self, basis: Tensor) -> Tensor:
        products = [self.times(column) for column in basis.T.contiguous()]
        return torch.stack(products) @ basis if products else basis[:0]

    def preconditioner(self, shift: Tensor) -> tuple[Tensor, Operator]:
        diagonal = self.curvature.diagonal() + shift
        return diagonal, torch.where(diagonal > 0, diagonal.reciprocal(), 1.0).mul
