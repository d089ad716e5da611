"""Inner products and norms of flat vectors, as Python numbers."""

from __future__ import annotations

import torch
from torch import Tensor


def dot(a: Tensor, b: Tensor) -> float:
    return float(torch.dot(a.flatten(), b.flatten()))


def norm(vector: Tensor) -> float:
    """The Euclidean norm, also where its square overflows or underflows the dtype."""
    result = float(torch.linalg.vector_norm(vector))
    if 1e-15 < result < 1e15:
        return result
    largest = float(vector.abs().max())
    return largest and largest * float(torch.linalg.vector_norm(vector / largest))
