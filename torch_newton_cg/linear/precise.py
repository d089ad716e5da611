"""A linear head in float64, for the audit and for standard errors."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING

import torch
import torch.nn.functional as F
from torch import Tensor

from ..core.devices import converted
from ..core.protocols import Operator, Sample
from ..method.draws import inclusion_probabilities, systematic_draw
from ..method.whitening import Whitening
from .block import Block
from .curvature import HeadCurvature
from .features import gather
from .head import Head

if TYPE_CHECKING:
    from .point import LinearPoint

# The whole Hessian is factored if that takes at most this many operations, or if it has at most
# this many columns, which is about as many products as CG would need.
FACTOR_FLOPS, FEW_PARAMETERS = 1e10, 64
# Otherwise the preconditioner whitens up to this many columns, on a sample of the rows.
WHITENED_COLUMNS, WHITENED_SPARSE_COLUMNS = 2048, 512
ROWS_PER_COLUMN, LEAST_ROWS = 8, 4096
# The logits' moves along a whole basis are computed this many elements at a time.
MOVES_NUMBERS = 2**21


class PreciseHead:
    def __init__(self, head: Head, point_at: Callable[[Tensor], LinearPoint]) -> None:
        self.head, self.point_at = head, point_at
        self.rows = Sample(head.shard.total)
        count = head.outputs * (head.width + head.trains_bias)
        flops = (4 * self.rows.size * head.outputs + 10 * count) * count**2
        self.can_factor = flops <= FACTOR_FLOPS or count <= FEW_PARAMETERS
        self.last: LinearPoint | None = None

    def widened(self, vector: Tensor) -> Tensor:
        return converted(vector, self.head.like)

    def value(self, x: Tensor) -> tuple[float, Tensor]:
        gradient = self.point(x).gradient(self.rows)
        return gradient.loss, gradient.value

    def hessian(self, x: Tensor) -> HeadHessian:
        return HeadHessian(self.point(x).curvature(self.rows))

    def point(self, x: Tensor) -> LinearPoint:
        if self.last is None or self.last.x is not x:
            self.last = self.point_at(x)
        return self.last


class HeadHessian:
    def __init__(self, curvature: HeadCurvature) -> None:
        self.curvature, self.head = curvature, curvature.head

    def times(self, vector: Tensor) -> Tensor:
        return self.curvature(vector)

    def in_basis(self, basis: Tensor) -> Tensor:
        self.curvature.meter.charge(self.curvature.size)
        total = basis.new_zeros(basis.shape[1], basis.shape[1])
        for span, moves in self.head.moves_along(basis, MOVES_NUMBERS):
            total += self.curvature.hessians.select(span).in_basis(moves)
        return self.head.ranks.sum(total)

    def preconditioner(self, shift: Tensor) -> tuple[Tensor, Operator]:
        """One basis for all outputs whitens the bias and the largest columns.

        Each output has a diagonal in that basis, and another for the remaining columns.
        """
        head, weights = self.head, self.curvature.row_diagonals
        self.curvature.meter.charge(2 * self.curvature.size)
        shift = head.as_matrix(shift)
        diagonal = head.as_matrix(self.curvature.plain_diagonal()) + shift
        most = WHITENED_SPARSE_COLUMNS if head.features.sparse else WHITENED_COLUMNS
        columns = diagonal.mean(0)[: head.width].argsort(descending=True)[:most].sort().values
        rows, chances = self._draw(diagonal.mean(0), len(columns))
        matrix = gather(head.features, rows, head.like, columns)
        if head.trains_bias:
            matrix, columns = F.pad(matrix, (0, 1), value=1.0), F.pad(columns, (0, 1))
            columns[-1] = head.width
        weights = weights[:, rows] / chances

        def in_basis(basis: Tensor) -> Tensor:
            moves = matrix @ basis
            return head.ranks.sum(moves.T * weights.mean(0) @ moves)

        mean_shift = shift.mean(0)[columns]
        moves = torch.ones_like(mean_shift)
        whitening = Whitening.of(in_basis, mean_shift, moves, diagonal.mean(0)[columns])
        basis = whitening.basis[:, ~whitening.is_null]
        scales = head.ranks.sum(weights @ (matrix @ basis).square())
        scales += shift[:, columns] @ basis.square()
        scales = torch.where(scales > 0, scales.reciprocal(), 1.0)
        others = torch.where(diagonal > 0, diagonal.reciprocal(), 1.0)

        def inverse(residual: Tensor) -> Tensor:
            residual = head.as_matrix(residual)
            result = residual * others
            result[:, columns] = (residual[:, columns] @ basis * scales) @ basis.T
            return head.as_vector(result)

        return head.as_vector(diagonal), inverse

    def _draw(self, diagonal: Tensor, columns: int) -> tuple[Tensor, Tensor]:
        """Rows by their share of the diagonal, so that huge rows and rare features are drawn."""
        head = self.head
        units = torch.where(diagonal > 0, diagonal.reciprocal(), 0)
        origin = torch.zeros_like(units[: head.width])

        def shares(block: Block) -> Tensor:
            return block.squared(origin).times(units[None, : head.width])[0]

        scores = torch.cat([head.like, *(shares(block) for _, block in head.features.blocks(None))])
        scores = (scores + units[head.width :].sum()) * self.curvature.row_diagonals.mean(0)
        size = max(ROWS_PER_COLUMN * columns, LEAST_ROWS)
        chances = inclusion_probabilities(scores, size, head.ranks.sum)
        rows = systematic_draw(chances, 0.5)
        return rows, chances[rows]
