"""Each output's own correlations among the leading directions of a basis that all outputs share.

Each class has its curvature on different rows, so its covariance differs from the shared one,
mostly in the directions of largest variance. Correcting for that there halves the CG iterations.
"""

from __future__ import annotations

import math

import torch
import torch.nn.functional as F
from numpy.random import Generator
from torch import Tensor

from ...method.numerics.cholesky import robust_cholesky
from ..hessian.curvature import HeadCurvature

# Limits on the directions, and on the elements of all outputs' matrices together.
MOST_DIRECTIONS, MOST_NUMBERS = 128, 2**18
ROWS_PER_DIRECTION = 4
# Each matrix is shrunk towards the identity by this share, since it comes from few rows.
SHRINKAGE = 0.05
# To limit memory, outputs are processed in groups whose drawn rows hold this many elements.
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
    grams = curvature.head.ranks.sum(_grams(curvature, directions, centres, rng))
    grams += (directions * shift) @ directions.T
    scale = grams.diagonal(dim1=1, dim2=2).rsqrt()
    identity = torch.ones_like(scale[0]).diag()
    correlations = grams.mul_(scale[:, None]).mul_(scale[..., None]).lerp_(identity, SHRINKAGE)
    return torch.linalg.solve_triangular(robust_cholesky(correlations), identity, upper=False)


def _grams(
    curvature: HeadCurvature, directions: Tensor, centres: Tensor | None, rng: Generator
) -> Tensor:
    """This rank's part of each output's matrix, from rows drawn by their curvature for it."""
    head, count, leverage = curvature.head, len(directions), curvature.leverage
    grams = directions.new_zeros(head.outputs, count, count)
    size = math.ceil(ROWS_PER_DIRECTION * count / head.ranks.count)
    marks = (torch.arange(size, device="cpu") + rng.random()).to(grams) / size
    if not len(leverage):
        return grams
    coordinates = torch.cat(
        [block.times(directions).T for _, block in curvature.blocks()]
    ).contiguous()
    group = max(GROUP_NUMBERS // (size * count), 1)
    for outputs in (slice(start, start + group) for start in range(0, head.outputs, group)):
        sums = (curvature.row_diagonals[outputs] * leverage).cumsum_(1)
        places = torch.searchsorted(sums, sums[:, -1:] * marks).clamp_(max=len(leverage) - 1)
        rows = F.embedding(places, coordinates)
        if centres is not None:
            rows -= (centres[outputs] @ directions.T)[:, None]
        rows *= (sums[:, -1:] / size / leverage[places]).sqrt_()[..., None]
        grams[outputs] = rows.mT @ rows
    return grams
