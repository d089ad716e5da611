"""Curvature summed over the graphs of a sample's chunks."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass

import torch
from numpy.random import Generator
from torch import Tensor

from ..core.flat import FlatParameters
from ..core.protocols import Meter
from ..core.vectors import norm
from ..data.shards import Ranks
from .graph import Graph, NoSecondDerivative
from .sketch import Sketch, sketch

# Up to this many parameters the matrix itself is cheap enough to form in every iteration.
TINY = 32
METRIC_PROBES = 4  # Random vectors for estimating the diagonal. The metric need only be rough.


@dataclass
class GraphCurvature:
    """`graphs()` yields each chunk with its share of the mean, kept or computed anew.

    If autograd has no second derivative, products are finite differences of `gradient_at(x)`, the
    gradient on the same rows, and `without_products(reason)` is called to report why.
    """

    graphs: Callable[[], Iterable[tuple[float, Graph]]]
    gradient_at: Callable[[Tensor], Tensor]
    without_products: Callable[[str], None]
    x: Tensor
    parameters: FlatParameters
    gauss_newton: bool
    size: int
    meter: Meter
    ranks: Ranks
    rng: Generator
    by_differences: bool = False

    def __call__(self, vector: Tensor) -> Tensor:
        if "matrix" in self.__dict__:
            return self.matrix @ vector
        self.meter.charge(self.size)
        if not self.by_differences:
            total, reason = torch.zeros_like(vector), None
            try:
                for share, graph in self.graphs():
                    total.add_(graph.product(vector, self.gauss_newton), alpha=share)
            except NoSecondDerivative as error:
                reason = str(error)
            if not self.ranks.max(reason is not None):
                return self.ranks.sum(total)
            self.without_products(reason or "an operation on another rank")
            self.by_differences = True
        return self._difference(vector)

    def approximated(self, shift: Tensor, rough: bool) -> GraphCurvature:
        return self

    def _difference(self, vector: Tensor) -> Tensor:
        length = norm(vector)
        if not length:
            return torch.zeros_like(vector)
        # The cube root balances a central difference's error against round-off.
        h = self.parameters.eps ** (1 / 3) * (1 + float(self.x.abs().mean())) / length
        self.meter.charge(self.size)
        ahead, behind = self.gradient_at(self.x + h * vector), self.gradient_at(self.x - h * vector)
        return (ahead - behind) / (2 * h)

    @functools.cached_property
    def matrix(self) -> Tensor:
        """The dense matrix, from one product for each parameter. Later products use it."""
        columns = torch.stack([self(unit) for unit in torch.ones_like(self.x).diag()])
        return (columns + columns.T) / 2

    def sketch(self, probes: int, factors: bool) -> Sketch:
        self.meter.charge(probes * self.size)
        return sketch(self.graphs(), self.parameters, self.ranks, self.rng, probes, factors)

    def metric(self) -> Tensor:
        return self._metric

    diagonal = metric

    def round_off_diagonal(self, among: Tensor) -> Tensor:
        return torch.where(among, self._metric, 0)

    @functools.cached_property
    def _metric(self) -> Tensor:
        if len(self.x) <= TINY and self.meter.left > 2 * TINY * self.size:
            return self.matrix.diagonal().abs().nan_to_num(posinf=0.0)
        sketched = self.sketch(METRIC_PROBES, factors=False)
        diagonal = sketched.diagonal.nan_to_num(posinf=0.0)
        if len(self.parameters.tensors) <= 2 and (sketched.layers or sketched.splits):
            return diagonal
        # Use one value for a whole network: a weight with no curvature now may have some later.
        mean = float(diagonal.mean())
        return torch.full_like(diagonal, mean if math.isfinite(mean) else 0.0)
