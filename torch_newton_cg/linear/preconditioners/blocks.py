"""One Cholesky factor for each output of a linear head. With one output it is the Hessian."""

from __future__ import annotations

import math
from dataclasses import dataclass

import torch
from numpy.random import Generator
from torch import Tensor
from torch.linalg import solve_triangular

from ...core.protocols import Curvature
from ...core.records import saved_as
from ...data.shards import Ranks
from ...kernels import native
from ...kernels.heads import solve_triangles
from ...method.iterate import Iterate
from ...method.numerics.cholesky import lower_gram, robust_cholesky
from ...method.numerics.draws import inclusion_probabilities, systematic_draw
from ..features.dense import gather
from ..hessian.curvature import HeadCurvature
from .centred import (
    CentredInverse,
    class_coupling,
    cost_in_rows,
    curvature_floor,
    head_curvature,
    inflated,
)

# A few rows per feature give a covariance that is good enough to precondition with. Small problems
# use more: as many rows as SPARE_FLOPS operations pay for.
ROWS_PER_FEATURE, SPARE_FLOPS = 2, 1.5e8
FEWER_ROWS = 1.4  # Per feature, if each output has a block. Those are only rough in any case.
# Up to this many operations the factors are built in float64, to resolve nearly collinear columns.
FLOAT64_FLOPS = 1e9
# Triangular solves are bound by memory: each entry takes as long as this many operations.
SOLVE_FLOPS = 15
TRUST = 0.1  # See `Inverse.trust`. With no penalty it is lower, since jitter may hide a direction.


@saved_as("blocks")
@dataclass(frozen=True, kw_only=True)
class BlockInverse(CentredInverse):
    factors: Tensor  # (K, d, d), or (1, d, d) for outputs that share their Hessian.
    made_by = "Blocks"

    def solve_centred(self, residual: Tensor) -> Tensor:
        # Two triangular solves, since `cholesky_solve` copies the factors on every call.
        half = self._solve_triangles(residual.to(self.factors.dtype), transposed=False)
        return self._solve_triangles(half if self.coupling is None else self.coupling @ half, True)

    def _solve_triangles(self, right: Tensor, transposed: bool) -> Tensor:
        factors = self.factors.mT if transposed else self.factors
        if len(factors) == 1:
            return solve_triangular(factors[0], right.T, upper=transposed).T
        if native.takes(right):
            return solve_triangles(self.factors, right, transposed)
        return solve_triangular(factors, right[..., None], upper=transposed)[..., 0]


@dataclass(frozen=True)
class Blocks:
    """Each block comes from rows drawn in proportion to their curvature for that output.

    Outputs share one block while their curvatures are alike. Its reported cost is still that of
    separate blocks, since the next build will probably need them.
    """

    @staticmethod
    def plan(curvature: HeadCurvature) -> tuple[int, int, float]:
        """The number of blocks, the rows in each, and the operations that they take."""
        head = curvature.head
        count, square = 1 if head.has_one_hessian else head.outputs, head.width**2
        rows = max(
            (ROWS_PER_FEATURE if count == 1 else FEWER_ROWS) * head.width,
            SPARE_FLOPS / (count * 2 * square),
        )
        rows = min(rows, curvature.size)
        return count, int(rows), count * square * (1.3 * rows + head.width)

    def build(self, curvature: Curvature, shift: Tensor, at: Iterate) -> BlockInverse:
        curvature = head_curvature(curvature, "Blocks")
        head = curvature.head
        count, size, flops = self.plan(curvature)
        count = 1 if curvature.outputs_alike else count
        like = shift.double()[:0] if flops <= FLOAT64_FLOPS and shift.is_cpu else shift[:0]
        floor = curvature_floor(curvature, inflated(shift, curvature, at))
        weight_shift, bias_shift = head.split(floor.to(like))
        curvature.meter.charge(min(count * size, curvature.size))
        draws = drawn_rows(curvature, count, size, at.rng)

        grams = like.new_zeros(count, head.width, head.width)
        centres, masses = like.new_zeros(count, head.width), like.new_zeros(count, 1)
        for k, (rows, weights) in enumerate(draws):
            matrix, weights = gather(head.features, rows, like), weights.to(like)
            if bias_shift is not None and weights.any():
                masses[k] = weights.sum()
                centres[k] = weights @ matrix / masses[k]
                matrix -= centres[k]
            grams[k] = lower_gram(matrix.mul_(weights.sqrt()[:, None]))
        if bias_shift is not None:
            centres, masses = _recentre(grams, centres, masses, bias_shift[:count], head.ranks)
        factors = _factor(grams, weight_shift[:count], head.ranks)
        return BlockInverse(
            cost=cost_in_rows(flops, curvature, SOLVE_FLOPS * head.outputs * head.width**2),
            trust=TRUST if at.penalty.covers_weights else TRUST * math.sqrt(at.eps),
            outputs=head.outputs,
            centres=centres if head.trains_bias else None,
            bias_curvature=masses if head.trains_bias else None,
            shift_invariant=head.loss.shift_invariant,
            factors=factors,
            coupling=class_coupling(curvature, like) if count > 1 else None,
        )


def _factor(grams: Tensor, shift: Tensor, ranks: Ranks) -> Tensor:
    """Factor `grams`, summed over ranks, plus `shift`."""

    def factor(part: Tensor, span: slice) -> Tensor:
        part.diagonal(dim1=1, dim2=2).add_(shift[span])
        return robust_cholesky(part).mT  # They are stored by column.

    return ranks.share_out(grams, factor).mT


def _recentre(
    grams: Tensor, centres: Tensor, masses: Tensor, bias_shift: Tensor, ranks: Ranks
) -> tuple[Tensor, Tensor]:
    """Recentre this rank's `grams` on the means over all ranks. Return the means and masses.

    The bias's own shift acts as one more row, at the origin.
    """
    sums = ranks.sum(torch.cat([masses, masses * centres], dim=1))
    all_masses = sums[:, :1] + bias_shift
    all_centres = sums[:, 1:] / all_masses
    offsets = torch.stack([centres - all_centres, all_centres], dim=1)
    weights = torch.stack([masses, bias_shift / ranks.count], dim=1)
    grams.baddbmm_(offsets.mT, weights * offsets)
    return all_centres, all_masses


def drawn_rows(
    curvature: HeadCurvature, count: int, size: int, rng: Generator
) -> list[tuple[Tensor | None, Tensor]]:
    """For each block, the rows drawn and their weights: curvature / probability of being drawn."""
    head, rows = curvature.head, curvature.rows
    diagonal = curvature.row_diagonals
    diagonal = diagonal if count > 1 else diagonal.mean(0, keepdim=True)
    if size >= curvature.size:
        return [(rows, weights) for weights in diagonal]
    scores = diagonal
    if curvature.sample.weights is not None or rows is None:
        scores = diagonal * curvature.leverage
    chances = inclusion_probabilities(scores, size, head.ranks.sum)
    drawn = [systematic_draw(output, rng.random()) for output in chances]
    return [
        (places if rows is None else rows[places], diagonal[k, places] / chances[k, places])
        for k, places in enumerate(drawn)
    ]
