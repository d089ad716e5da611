"""Made-up numbers on which a model is tried. They leave torch's own generators alone."""

from __future__ import annotations

from collections.abc import Sequence

import torch
from torch import Tensor

from ...core.devices import converted


def noise(shape: Sequence[int], like: Tensor, spread: float = 1.0, seed: int = 0) -> Tensor:
    """Uniform from `-spread` to `spread`."""
    values = torch.empty(tuple(shape), dtype=torch.float32, device="cpu")
    values.uniform_(-spread, spread, generator=torch.Generator().manual_seed(seed))
    return converted(values, like)


def is_near(found: Tensor, expected: Tensor, share: float) -> bool:
    """To that share of the largest finite entry."""
    if found.shape != expected.shape or not found.numel():
        return found.shape == expected.shape
    errors = (found - expected).abs_().masked_fill_(found == expected, 0)
    return bool(errors.max() <= share * expected.nan_to_num(0.0, 0.0, 0.0).abs_().max())
