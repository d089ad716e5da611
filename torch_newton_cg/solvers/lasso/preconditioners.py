"""Preconditioners for the entries that are free in a solve. Each leaves the others at zero."""

from __future__ import annotations

import itertools
from collections.abc import Callable

import torch
from numpy.random import Generator
from torch import Tensor

from ...core.protocols import Operator
from ...linear.hessian.curvature import HeadCurvature
from ...linear.preconditioners.blocks import drawn_rows
from ...method.numerics.cholesky import lower_gram, robust_cholesky
from ...method.numerics.draws import inclusion_probabilities, systematic_draw
from .columns import Columns

Preconditioner = Callable[[Tensor], Operator]
"""From the mask of free entries to an approximate inverse on flat vectors."""

TERMS_PER_ENTRY = 8
# Blocks that come from few rows have their diagonals raised by this share.
SHRINKAGE = 0.01
# A factor is kept while at most this share of its entries have been fixed since.
STALE_SHARE = 0.06


def inverse_on(matrix: Tensor, free: Tensor) -> Operator:
    """Solves with those rows and columns of the matrix's lower triangle that are in the mask."""
    places = free.nonzero()[:, 0]
    if not len(places):
        return torch.zeros_like
    factor = robust_cholesky(matrix.index_select(0, places).index_select(1, places))

    def solve(right: Tensor) -> Tensor:
        half = torch.linalg.solve_triangular(factor, right[places, None].to(factor), upper=False)
        solution = torch.linalg.solve_triangular(factor.T, half, upper=True)
        return torch.zeros_like(right).index_copy_(0, places, solution[:, 0].to(right))

    return solve


def centred_diagonal(columns: Columns, curvature: HeadCurvature) -> Tensor:
    head, centre, weights = columns.head, columns.centre, curvature.row_diagonals
    curvature.meter.charge(curvature.size)
    sums = head.summed((block, weights[:, span]) for span, block in curvature.blocks())
    first = columns.picked(head.ranks.sum(sums))
    second = columns.picked(curvature.plain_diagonal())
    centred = second - centre * (2 * first - centre * first[:, -1:])
    return centred.maximum(curvature.eps * second)


def by_output(
    columns: Columns, curvature: HeadCurvature, shift: Tensor, size: int, rng: Generator
) -> Preconditioner:
    """A block for each output, from `size` rows."""
    head = columns.head
    count = 1 if head.has_one_hessian else head.outputs
    curvature.meter.charge(min(count * size, curvature.size))
    grams = [
        lower_gram(columns.matrix(rows).mul_(weights.sqrt()[:, None]))
        for rows, weights in drawn_rows(curvature, count, size, rng)
    ]
    blocks = head.ranks.sum(torch.stack(grams))
    blocks.diagonal(dim1=1, dim2=2).mul_(1 + SHRINKAGE * (count > 1))
    blocks = blocks + torch.diag_embed(shift.to(blocks))

    def on(free: Tensor) -> Operator:
        inverses = [inverse_on(block, own) for block, own in zip(blocks, free, strict=True)]
        return lambda residual: torch.cat(
            [inverse(part) for inverse, part in zip(inverses, residual.view_as(free), strict=True)]
        )

    return on


class AllClasses:
    """One matrix for all of softmax's entries, which blocks serve badly once classes share columns.

    A row's Hessian is the sum of `p_k p_l (e_k - e_l)(e_k - e_l)'` over the pairs of classes. These
    terms are sampled, and each touches only two classes' entries.
    """

    def __init__(
        self,
        columns: Columns,
        curvature: HeadCurvature,
        shift: Tensor,
        entries: Tensor,
        rng: Generator,
    ) -> None:
        head, hessians, rows = columns.head, curvature.hessians.softmax, curvature.rows
        assert hessians is not None
        curvature.meter.charge(curvature.size)
        own = [mask.nonzero()[:, 0] for mask in entries]
        ends = [0, *itertools.accumulate(map(len, own))]
        spans = list(itertools.starmap(slice, itertools.pairwise(ends)))
        pairs = list(itertools.combinations(range(head.outputs), 2))
        weights = torch.stack([hessians.p[a] * hessians.p[b] for a, b in pairs]) * hessians.scale
        scores = (weights * curvature.leverage).flatten()
        chances = inclusion_probabilities(scores, TERMS_PER_ENTRY * ends[-1], head.ranks.sum)

        matrix = head.like.new_zeros(ends[-1], ends[-1])
        for (a, b), weight, chance in zip(pairs, weights, chances.view_as(weights), strict=True):
            drawn = systematic_draw(chance, rng.random())
            terms = columns.matrix(drawn if rows is None else rows[drawn])
            terms *= (weight[drawn] / chance[drawn]).sqrt()[:, None]
            first, second = terms.index_select(1, own[a]), terms.index_select(1, own[b])
            matrix[spans[a], spans[a]].addmm_(first.T, first)
            matrix[spans[b], spans[b]].addmm_(second.T, second)
            matrix[spans[b], spans[a]] = -second.T @ first
        self.matrix, self.entries = head.ranks.sum(matrix), entries.flatten()
        self.matrix.diagonal().mul_(1 + SHRINKAGE**2).add_(shift[entries].to(matrix))
        self.last: tuple[Tensor, Operator] | None = None

    def __call__(self, free: Tensor) -> Operator:
        free = free.flatten()[self.entries]
        last = self.last
        if not last or (free & ~last[0]).any() or free.sum() < (1 - STALE_SHARE) * last[0].sum():
            self.last = last = free, inverse_on(self.matrix, free)
        inverse = last[1]

        def solve(residual: Tensor) -> Tensor:
            solution = inverse(residual[self.entries]).mul_(free)
            return torch.zeros_like(residual).masked_scatter_(self.entries, solution)

        return solve
