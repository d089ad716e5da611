"""A block of rows, and the products that a head takes with it."""

from __future__ import annotations

from abc import ABC, abstractmethod

from torch import Tensor

from ...core.flat import wide_sum
from ..families.base import RowLoss
from ..hessian.rows import RowHessians

Layer = tuple[Tensor, Tensor | None]
"""A weight (K, d) and any bias (K, 1): the parameters, a direction, or sums for a gradient."""


def whole_groups(rows: int, together: int) -> int:
    """About so many rows, and at least one group of those that the loss takes together."""
    return max(rows // together, 1) * together


class Block(ABC):
    """Some rows X of the features. The methods with a body are the reference for the kernels."""

    @abstractmethod
    def times(self, weights: Tensor) -> Tensor:
        """`weights @ X'`, (K, m)."""

    @abstractmethod
    def transposed_times(self, slopes: Tensor) -> Tensor:
        """`slopes @ X`, (K, d)."""

    @abstractmethod
    def squared(self, centre: Tensor, basis: Tensor | None = None) -> Block:
        """`((X - centre) @ basis)^2`. The centre of a sparse matrix is zero."""

    @abstractmethod
    def dense(self) -> Tensor: ...

    def columns(self, columns: Tensor) -> Tensor:
        """A few columns, in ascending order, as a dense matrix."""
        matrix = self.dense()
        return matrix if len(columns) == matrix.shape[1] else matrix[:, columns]

    def write_logits(self, layer: Layer, logits: Tensor) -> None:
        logits.copy_(self._logits(layer))

    def add_pullback(self, slopes: Tensor, sums: Layer) -> None:
        weight, bias = sums
        weight += self.transposed_times(slopes)
        if bias is not None:
            bias += slopes.sum(1, keepdim=True)

    def add_product(self, hessians: RowHessians, direction: Layer, sums: Layer) -> None:
        self.add_pullback(hessians.times(self._logits(direction)), sums)

    def add_gradient(
        self, loss: RowLoss, layer: Layer | None, logits: Tensor, sums: Layer
    ) -> tuple[float, Tensor, RowHessians]:
        """Returns the summed loss and its derivatives. With a `layer`, it writes the logits."""
        if layer:
            self.write_logits(layer, logits)
        values, slopes, hessians = loss.expand(logits)
        self.add_pullback(slopes, sums)
        return wide_sum(values), slopes, hessians

    def _logits(self, layer: Layer) -> Tensor:
        weight, bias = layer
        return self.times(weight) if bias is None else self.times(weight).add_(bias)
