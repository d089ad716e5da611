"""A head so small that the cost of a call outweighs its arithmetic. It is on one rank."""

from __future__ import annotations

import torch
import torch.nn.functional as F
from torch import Tensor

from ..core.protocols import Meter
from .float64 import HeadHessian, PreciseHead
from .head import Head
from .hessian.curvature import HeadCurvature
from .hessian.rows import CACHED_ROWS

SMALL_FLOPS = 2e8  # For one Hessian and its factor.


def is_small(rows: int, parameters: int) -> bool:
    return (rows + parameters) * parameters**2 <= SMALL_FLOPS


class SmallHead(PreciseHead):
    """It holds the features as one matrix, with a last column of ones for the bias."""

    def __init__(self, head: Head, meter: Meter) -> None:
        super().__init__(head, meter)
        # Stored by column, since torch's products with a tall matrix are then faster.
        self.matrix = head.like.new_empty(head.width + head.trains_bias, self.rows.size).T
        self.matrix[:, head.width :] = 1
        for span, block in head.features.blocks(None):
            pieces = self.matrix[span, : head.width].split(CACHED_ROWS)
            for piece, rows in zip(pieces, block.dense().split(CACHED_ROWS), strict=True):
                piece.copy_(rows)
        self.to_matrix = head.as_matrix(torch.arange(len(head.zeros()), device=head.like.device))
        self.to_vector = self.to_matrix.flatten().argsort()
        self.loss = head.loss.scaled(1 / self.rows.size)
        self._x: Tensor | None = None

    def value(self, x: Tensor) -> tuple[float, Tensor]:
        self.meter.charge(self.rows.size)
        logits = F.linear(x.take(self.to_matrix), self.matrix)
        logits = logits if self.head.fixed_bias is None else logits + self.head.fixed_bias
        self._x, (values, slopes, self.hessians) = x, self.loss.expand(logits)
        return float(values.sum()), (slopes @ self.matrix).take(self.to_vector)

    def hessian(self, x: Tensor, free: Tensor) -> HeadHessian:
        if x is not self._x:
            self.value(x)
        curvature = HeadCurvature(self.head, self.rows, None, self.hessians, self.meter)
        return SmallHessian(curvature, free, self)


class SmallHessian(HeadHessian):
    def __init__(self, curvature: HeadCurvature, free: Tensor, small: SmallHead) -> None:
        super().__init__(curvature, free)
        self.small = small

    def dense(self, basis: Tensor | None = None) -> Tensor:
        if basis is not None:
            return super().dense(basis)
        small, (outputs, width) = self.small, self.small.to_matrix.shape
        small.meter.charge(small.rows.size)
        total = self.curvature.hessians.in_columns(small.matrix, outputs)
        if self.head.loss.shift_invariant:
            stiffness = total.diagonal().view(outputs, width).sum(0) / outputs**3
            by_column = total.view(outputs, width, outputs, width).diagonal(dim1=1, dim2=3)
            by_column += stiffness * self.free.take(small.to_matrix).all(0)
        return total.index_select(0, small.to_vector).index_select(1, small.to_vector)
