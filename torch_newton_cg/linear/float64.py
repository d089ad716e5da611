"""A linear head in float64, for the direct solver, certification and for standard errors."""

from __future__ import annotations

import functools
import math

import torch
import torch.nn.functional as F
from torch import Tensor

from ..core.protocols import Meter, Operator, Sample
from ..method.numerics.draws import inclusion_probabilities, systematic_draw
from ..method.numerics.whitening import Whitening
from ..method.penalty import Penalty
from .features.block import Block
from .features.dense import gather
from .head import Head
from .hessian.curvature import HeadCurvature
from .memory import joined

# The whole Hessian is factored if that takes at most this many operations, or if it has at most
# this many columns, which is about as many products as CG would need.
FACTOR_FLOPS, FEW_PARAMETERS = 1e10, 64
# Otherwise the preconditioner whitens up to this many columns, on a sample of the rows.
WHITENED_COLUMNS, WHITENED_SPARSE_COLUMNS = 2048, 512
ROWS_PER_COLUMN, LEAST_ROWS = 8, 4096


class PreciseHead:
    def __init__(self, head: Head, meter: Meter) -> None:
        self.head, self.meter, self.rows = head, meter, Sample(head.shard.total)
        self.like, self.is_smooth = head.like, head.loss.is_smooth
        count = head.outputs * (head.width + head.trains_bias)
        flops = (4 * self.rows.size * head.outputs + 10 * count) * count**2
        self.is_large = head.shard.longest > head.most_rows
        self.can_factor = not self.is_large and (flops <= FACTOR_FLOPS or count <= FEW_PARAMETERS)
        self._last: tuple[Tensor, Tensor] | None = None  # x, and its logits.

    def value(self, x: Tensor) -> tuple[float, Tensor]:
        head, size = self.head, self.rows.size
        self.meter.charge(size)
        logits = None if self.is_large else x.new_empty(head.outputs, head.shard.length)
        gradient, total = head.zeros(), 0.0
        layer, sums = head.layer(x), head.split(gradient)
        for span, block in head.blocks(None):
            own = (
                x.new_empty(head.outputs, span.stop - span.start)
                if logits is None
                else logits[:, span]
            )
            total += block.add_gradient(head.loss.select(span), layer, own, sums)[0]
        self._last = None if logits is None else (x, logits)
        return head.ranks.total(total)[0] / size, head.completed(gradient).div_(size)

    def logits(self, x: Tensor, rows: Tensor | None = None) -> Tensor:
        if rows is not None:
            return self.head.all_logits(x, rows, offset=True)
        if self._last is None or self._last[0] is not x:
            self.meter.charge(self.rows.size)
            self._last = x, self.head.all_logits(x, offset=True)
        return self._last[1]

    def hessian(self, x: Tensor, free: Tensor) -> HeadHessian:
        return HeadHessian(self._curvature(x), free)

    def gap_bound(self, x: Tensor, gradient: Tensor, penalty: Penalty) -> float:
        """Moving the biases to their best changes the weights' gradient by at most the biases'
        gradient times the longest row."""
        head, biases = self.head, penalty.l2[self.head.outputs * self.head.width :]
        if not head.trains_bias or biases.any():
            return penalty.gap_bound(gradient)
        weights, slopes = gradient.clone(), gradient[-head.outputs :]
        weights[-head.outputs :], least = 0, float(penalty.l2[: -head.outputs].min())
        if not least > 0:
            return math.inf
        moved = float(slopes.norm()) * head.largest_norm / math.sqrt(2 * least)
        masses = head.ranks.sum(self._curvature(x).masses[:, 0])
        own = float((slopes.square() / masses).nan_to_num_(0.0, math.inf).sum())
        return (math.sqrt(penalty.gap_bound(weights)) + moved) ** 2 + own

    def _curvature(self, x: Tensor) -> HeadCurvature:
        return HeadCurvature.of(self.head, self.rows, functools.partial(self.logits, x), self.meter)


class HeadHessian:
    """Softmax is flat along a free column's mean over the classes, and has no slope there. So
    `dense` gives that direction the column's own curvature, which changes no Newton step."""

    def __init__(self, curvature: HeadCurvature, free: Tensor) -> None:
        self.curvature, self.head, self.free = curvature, curvature.head, free

    def times(self, vector: Tensor) -> Tensor:
        return self.curvature(vector)

    def dense(self, basis: Tensor | None = None) -> Tensor:
        head, curvature = self.head, self.curvature
        curvature.meter.charge(curvature.size)
        basis = torch.ones_like(head.zeros()).diag() if basis is None else basis
        total = basis.new_zeros(basis.shape[1], basis.shape[1])
        for span, moves in head.moves_along(basis):
            total += curvature.hessians.select(span).in_basis(moves)
        total = head.ranks.sum(total)
        if not head.loss.shift_invariant:
            return total
        means = head.by_output(basis).mean(0) * self._stiffness.sqrt()[:, None]
        return total.addmm_(means.T, means)

    @functools.cached_property
    def _stiffness(self) -> Tensor:
        is_flat = self.head.as_matrix(self.free).all(0)
        return self.head.as_matrix(self.curvature.plain_diagonal()).mean(0) * is_flat

    def preconditioner(self, shift: Tensor, eps: float) -> tuple[Tensor, Operator]:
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
        held = self.curvature.rows
        matrix = gather(head.features, rows if held is None else held[rows], head.like, columns)
        if head.trains_bias:
            matrix, columns = F.pad(matrix, (0, 1), value=1.0), F.pad(columns, (0, 1))
            columns[-1] = head.width
        weights = weights[:, rows] / chances

        def dense(basis: Tensor | None) -> Tensor:
            moves = matrix if basis is None else matrix @ basis
            return head.ranks.sum(moves.T * weights.mean(0) @ moves)

        basis = Whitening.of(
            dense, shift.mean(0)[columns], diagonal.mean(0)[columns], None, eps
        ).basis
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

        pieces = (shares(block) for _, block in self.curvature.blocks())
        own = self.curvature.rows
        scores = joined(pieces, head.shard.length if own is None else len(own), head.like)
        scores = (scores + units[head.width :].sum()) * self.curvature.row_diagonals.mean(0)
        size = max(ROWS_PER_COLUMN * columns, LEAST_ROWS)
        chances = inclusion_probabilities(scores, size, head.ranks.sum)
        rows = systematic_draw(chances, 0.5)
        return rows, chances[rows]
