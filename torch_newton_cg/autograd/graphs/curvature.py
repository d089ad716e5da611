"""Curvature summed over the graphs of a sample's chunks."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass

import torch
from numpy.random import Generator
from torch import Tensor

from ...core.flat import FlatParameters
from ...core.protocols import Meter
from ...core.vectors import norm
from ...data.shards import Ranks
from .graph import Graph, NoSecondDerivative
from .sketch import Sketch, sketch

# Up to this many parameters the matrix itself is cheap enough to form in every iteration.
TINY = 32
PROBES = 2  # Draws of noise for a sketch. Each costs a backward pass.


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
        return self.matrix @ vector if "matrix" in vars(self) else self._products(vector[None])[0]

    def _products(self, vectors: Tensor) -> Tensor:
        """With each row. They count as one pass, since they share the graphs."""
        self.meter.charge(self.size)
        if not self.by_differences:
            total, reason = torch.zeros_like(vectors), None
            try:
                for share, graph in self.graphs():
                    total.add_(graph.products(vectors, self.gauss_newton), alpha=share)
            except NoSecondDerivative as error:
                reason = str(error)
            if not self.ranks.max(reason is not None):
                return self.ranks.sum(total)
            self.without_products(reason or "an operation on another rank")
            self.by_differences = True
        return torch.stack(list(map(self._difference, vectors)))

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
        return self.dense()

    def dense(self, basis: Tensor | None = None) -> Tensor:
        """The whole matrix H, or `B'HB` without forming H."""
        vectors = torch.ones_like(self.x).diag() if basis is None else basis.T.contiguous()
        products = self._products(vectors) if len(vectors) else vectors
        products = products if basis is None else products @ basis
        return (products + products.T) / 2

    def sketch(self, factors: bool, probes: int = PROBES) -> Sketch:
        self.meter.charge(probes * self.size)
        return sketch(self.graphs(), self.parameters, self.ranks, self.rng, probes, factors)

    def metric(self) -> Tensor:
        return self._metric

    diagonal = metric

    def round_off_diagonal(self, among: Tensor) -> Tensor:
        return torch.where(among, self._metric if among.any() else self.x, 0)

    @functools.cached_property
    def _metric(self) -> Tensor:
        if len(self.x) <= TINY and self.meter.left > 2 * TINY * self.size:
            return self.matrix.diagonal().abs().nan_to_num(posinf=0.0)
        sketched = self.sketch(factors=False)
        diagonal = sketched.diagonal.nan_to_num(posinf=0.0)
        if len(self.parameters.tensors) <= 2 and (sketched.layers or sketched.splits):
            return diagonal
        # Use one value for a whole network: a weight with no curvature now may have some later.
        mean = float(diagonal.mean())
        return torch.full_like(diagonal, mean if math.isfinite(mean) else 0.0)
