"""Each output's own correlations among the leading directions of a basis that all outputs share.

The rows that one class finds hard lie in a corner of their own, and its shape shows mostly in the
directions of the largest variance. Knowing it there halves the iterations of CG.
"""

from __future__ import annotations

import math

import torch
from numpy.random import Generator
from torch import Tensor

from ..oracles.linear.curvature import HeadCurvature
from .cholesky import robust_cholesky

# The most directions, and the most numbers in all outputs' matrices together.
MOST_DIRECTIONS, MOST_NUMBERS = 128, 2**18
ROWS_PER_DIRECTION = 4
# The share of the identity in each matrix, which covers the error of so few rows.
SHRINKAGE = 0.05
# Outputs are taken in groups whose drawn rows hold this many numbers.
GROUP_NUMBERS = 2**20


def leading_count(outputs: int, width: int) -> int:
    return min(width, MOST_DIRECTIONS, max(math.isqrt(MOST_NUMBERS // outputs), 1))


def leading_flops(outputs: int, width: int) -> float:
    """Matrices this small run at about a fifth of the speed of large ones."""
    return 5 * outputs * (2 * ROWS_PER_DIRECTION + 3) * leading_count(outputs, width) ** 3


def whiteners(
    curvature: HeadCurvature,
    directions: Tensor,
    centres: Tensor | None,
    shift: Tensor,
    rng: Generator,
) -> Tensor:
    """The inverse Cholesky factors (K, r, r) of the correlations along `directions` (r, d)."""
    head, count = curvature.head, len(directions)
    grams = directions.new_zeros(head.outputs, count, count)
    weights = curvature.row_diagonals
    coordinates = directions.new_empty(weights.shape[1], count)
    for span, block in curvature.blocks():
        coordinates[span] = block.times(directions).T
    size = math.ceil(ROWS_PER_DIRECTION * count / head.ranks.count)
    marks = (torch.arange(size) + rng.random()).to(weights) / size
    group = max(GROUP_NUMBERS // (size * count), 1)
    for start in range(0, head.outputs if len(coordinates) else 0, group):
        outputs = slice(start, start + group)
        sums = (weights[outputs] * curvature.leverage).cumsum_(1)
        places = torch.searchsorted(sums, sums[:, -1:] * marks).clamp_(max=len(coordinates) - 1)
        rows = torch.nn.functional.embedding(places, coordinates)
        if centres is not None:
            rows -= (centres[outputs] @ directions.T)[:, None]
        rows *= (sums[:, -1:] / size / curvature.leverage[places]).sqrt_()[..., None]
        grams[outputs] = rows.mT @ rows
    grams = head.ranks.sum(grams).add_((directions * shift) @ directions.T)
    scale = grams.diagonal(dim1=1, dim2=2).rsqrt()
    grams.mul_(scale[:, None] * (1 - SHRINKAGE)).mul_(scale[..., None]).diagonal(
        dim1=1, dim2=2
    ).fill_(1)
    identity = torch.eye(count).to(grams)
    return torch.linalg.solve_triangular(robust_cholesky(grams)[0], identity, upper=False)
