"""Cholesky factors of matrices that round-off may have left singular or indefinite."""

from __future__ import annotations

import torch
from torch import Tensor

# Jitter is what is added to the diagonal. It starts near round-off and grows until Cholesky works.
FIRST_JITTER_ULPS, JITTER_GROWTH = 16, 10
PANEL = 128


def lower_gram(matrix: Tensor) -> Tensor:
    """The lower triangle of `matrix' matrix`, computed `PANEL` columns at a time."""
    gram = matrix.new_zeros(matrix.shape[1], matrix.shape[1])
    for start in range(0, matrix.shape[1], PANEL):
        end = start + PANEL
        gram[start:, start:end] = matrix[:, start:].T @ matrix[:, start:end]
    return gram


def robust_cholesky(matrices: Tensor) -> Tensor:
    """The Cholesky factors, with as much jitter added to the diagonals as they need.

    The jitter is relative to each diagonal entry, so it does not depend on the columns' units. Only
    the lower triangles are used, and `matrices` is overwritten.
    """
    matrices.nan_to_num_(nan=0.0)
    diagonal = matrices.diagonal(dim1=-2, dim2=-1)
    original = diagonal.clamp(min=torch.finfo(matrices.dtype).tiny)
    jitter = FIRST_JITTER_ULPS * torch.finfo(matrices.dtype).eps
    while jitter < matrices.shape[-1] * JITTER_GROWTH:
        diagonal.copy_(original * (1 + jitter))
        factors, failed = torch.linalg.cholesky_ex(matrices)
        if not failed.any():
            return factors
        jitter *= JITTER_GROWTH
    return torch.diag_embed(original.sqrt())
