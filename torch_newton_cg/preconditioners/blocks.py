"""One Cholesky factor for each output of a linear head. With one output it is the Hessian."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from numpy.random import Generator
from torch import Tensor
from torch.linalg import solve_triangular

from ..method.draws import inclusion_probabilities, systematic_draw
from ..method.iterate import Iterate
from ..method.protocols import Curvature
from ..oracles.linear.features import gather
from ..oracles.linear.oracle import HeadCurvature
from .centred import (
    CentredInverse,
    class_coupling,
    cost_in_rows,
    curvature_floor,
    head_curvature,
    trust,
)
from .cholesky import robust_cholesky

# A covariance from a few rows for each feature is good enough to precondition with. Smaller
# problems take as many rows as this many operations buy.
ROWS_PER_FEATURE, SPARE_FLOPS = 3.5, 3e8
# Up to this many operations the factors are built in float64, which sees through collinear columns.
FLOAT64_FLOPS = 1e9
# Gram matrices are formed in panels of this width, below the diagonal only.
PANEL = 128
TRUST = 0.1


@dataclass(frozen=True, kw_only=True)
class BlockInverse(CentredInverse):
    factors: Tensor  # (K, d, d), or (1, d, d) for outputs that share their Hessian.

    def solve_centred(self, residual: Tensor) -> Tensor:
        # Two triangular solves, since `cholesky_solve` copies the factors on every call.
        columns = residual.T[None] if len(self.factors) == 1 else residual[..., None]
        half = solve_triangular(self.factors, columns.to(self.factors.dtype), upper=False)
        if self.coupling is not None:
            half = (self.coupling @ half[..., 0])[..., None]
        return solve_triangular(self.factors.mT, half, upper=True).mT.reshape(residual.shape)


@dataclass(frozen=True)
class Blocks:
    """Each block comes from rows drawn in proportion to their curvature for that output."""

    @staticmethod
    def plan(curvature: HeadCurvature) -> tuple[int, int, float]:
        """The number of blocks, the rows in each, and the operations that they take."""
        head = curvature.head
        count, square = 1 if head.loss.quadratic else head.outputs, head.width**2
        rows = max(ROWS_PER_FEATURE * head.width, SPARE_FLOPS / (count * 2 * square))
        rows = min(rows, curvature.sample.size)
        return count, int(rows), count * square * (1.3 * rows + head.width)

    def build(self, curvature: Curvature, shift: Tensor, at: Iterate) -> BlockInverse:
        curvature = head_curvature(curvature, "Blocks")
        head = curvature.head
        count, size, flops = self.plan(curvature)
        like = shift.double()[:0] if flops <= FLOAT64_FLOPS and shift.is_cpu else shift[:0]
        floor = curvature_floor(curvature, shift, torch.finfo(shift.dtype).eps)
        weight_shift, bias_shift = head.split(floor.to(like))
        curvature.meter.charge(min(count * size, curvature.sample.size))
        draws = _draw(curvature, count, size, at.rng)

        grams = like.new_zeros(count, head.width, head.width)
        centres, masses = like.new_zeros(count, head.width), like.new_zeros(count, 1)
        for k, (rows, weights) in enumerate(draws):
            matrix, weights = gather(head.features, rows, like), weights.to(like)
            if bias_shift is not None:
                masses[k] = head.ranks.sum(weights.sum()) + bias_shift[k]
                centres[k] = head.ranks.sum(weights @ matrix) / masses[k]
                matrix -= centres[k]
            _lower_gram(matrix.mul_(weights.sqrt()[:, None]), out=grams[k])
        grams = head.ranks.sum(grams)
        if bias_shift is not None:  # The bias's own shift acts as one more row, at the origin.
            grams.baddbmm_(centres[:, :, None], (centres * bias_shift[:count])[:, None])
        grams.diagonal(dim1=1, dim2=2).add_(weight_shift[:count])
        factors, jitter = robust_cholesky(grams)
        overstated = float((jitter / weight_shift[:count]).max())
        return BlockInverse(
            cost=cost_in_rows(flops, curvature),
            trust=trust(TRUST, overstated),
            outputs=head.outputs,
            centres=centres if head.trains_bias else None,
            bias_curvature=masses if head.trains_bias else None,
            shift_invariant=head.loss.shift_invariant,
            factors=factors,
            coupling=class_coupling(curvature, like),
        )


def _draw(
    curvature: HeadCurvature, count: int, size: int, rng: Generator
) -> list[tuple[Tensor | None, Tensor]]:
    """For each block its rows, and their curvatures over their chances of being drawn."""
    head, rows = curvature.head, curvature.rows
    diagonal = curvature.hessians.diagonal()[:count]
    if size >= curvature.sample.size:
        return [(rows, weights) for weights in diagonal]
    scores = diagonal
    if curvature.sample.weights is not None or rows is None:
        scores = diagonal * (head.leverage if rows is None else head.leverage[rows])
    chances = inclusion_probabilities(scores, size, head.ranks.sum)
    drawn = [systematic_draw(output, rng.random()) for output in chances]
    return [
        (places if rows is None else rows[places], diagonal[k, places] / chances[k, places])
        for k, places in enumerate(drawn)
    ]


def _lower_gram(matrix: Tensor, out: Tensor) -> None:
    for start in range(0, matrix.shape[1], PANEL):
        end = start + PANEL
        out[start:, start:end] = matrix[:, start:].T @ matrix[:, start:end]
