"""Checks, by value, that a model and a loss treat each row by itself."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ..data.batch import map_tensors, tensors_in

# Sums in another order may differ by this many ulps.
SUM_ULPS = 200
# Outputs differ if they do by this share of their size. Kernels vary with the batch's size, and a
# backbone may run in half precision.
OUTPUT_SHARE, FLOAT64_SHARE = 0.03, 1e-4

MeanLoss = Callable[[Any, Any, int], tuple[float, Tensor]]
"""`(output, target, rows)`: the divisor of the mean, and the mean."""


def rows_of(tree: Any, size: int, start: int, stop: int) -> Any:
    """A span of `size` rows, from each tensor whose first axis runs over rows or their tokens."""

    def part(tensor: Tensor) -> Tensor:
        if not tensor.ndim or len(tensor) % size:
            return tensor
        return tensor[start * (len(tensor) // size) : stop * (len(tensor) // size)]

    return map_tensors(part, tree)


def parts_of(size: int) -> tuple[slice, slice]:
    """Two unequal parts of a batch."""
    cut = (size + 2) // 3
    return slice(0, cut), slice(cut, size)


def loss_couples_rows(mean_loss: MeanLoss, output: Any, target: Any, size: int) -> bool:
    """Whether the loss of a batch differs from the mean over its parts."""
    whole = mean_loss(output, target, size)[1]
    parts = []
    for part in parts_of(size):
        outputs, targets = rows_of((output, target), size, part.start, part.stop)
        parts.append(mean_loss(outputs, targets, part.stop - part.start))
    return not is_mean_of(whole, parts)


def is_mean_of(whole: Tensor, parts: list[tuple[float, Tensor]]) -> bool:
    """Each part is the divisor of its mean, and that mean."""
    counted = [(mass, float(loss)) for mass, loss in parts if mass]
    if not counted or not math.isfinite(whole):
        return True
    mean = sum(mass * loss for mass, loss in counted) / sum(mass for mass, _ in counted)
    round_off = SUM_ULPS * torch.finfo(whole.dtype).eps * max(abs(loss) for _, loss in counted)
    return abs(mean - float(whole)) <= round_off


def outputs_differ(among_many: Any, size: int, alone: Any, start: int, count: int) -> bool:
    """Whether `count` of `size` rows have other outputs when they run by themselves."""
    among_many = rows_of(among_many, size, start, start + count)
    return any(
        (a - b).abs().max() > b.abs().max() * (FLOAT64_SHARE if b.itemsize == 8 else OUTPUT_SHARE)
        for a, b in zip(tensors_in(among_many), tensors_in(alone), strict=False)
        if a.shape == b.shape and a.ndim and a.numel() and a.is_floating_point()
    )
