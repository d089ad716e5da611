"""The outputs and targets of several batches, as if they were those of one."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from ...data.batch import map_tensors, tensors_in


def joined(trees: Sequence[Any], sizes: Sequence[int]) -> Any:
    """None if a tensor is padded to another length in each batch."""
    found = [_joined(column, sizes) for column in zip(*map(tensors_in, trees), strict=True)]
    tensors = (tensor for tensor in found if tensor is not None)
    is_padded = any(tensor is None for tensor in found)
    return None if is_padded else map_tensors(lambda _: next(tensors), trees[0])


def _joined(tensors: Sequence[Tensor], sizes: Sequence[int]) -> Tensor | None:
    # A `squeeze()` takes the first axis from a batch of one row.
    ndim = max(int(max(sizes) == 1), *(tensor.ndim for tensor in tensors))
    tensors = [tensor[None] if tensor.ndim < ndim else tensor for tensor in tensors]
    first, pairs = tensors[0], list(zip(tensors, sizes, strict=True))
    if any(tensor.ndim < ndim for tensor in tensors):
        return None
    axes = [axis for axis in range(ndim) if all(t.shape[axis] == size for t, size in pairs)]
    if ndim and max(sizes) > 1 and not any(len(t) % size for t, size in pairs):
        axes.insert(0, 0)  # Each row's tokens may be flattened into the first axis.
    if not ndim or (not axes and all(map(first.equal, tensors))):
        return first  # It belongs to no row, as a temperature or an ordinal model's cutpoints.
    for axis in (*axes, 0):
        if len({(t.shape[:axis], t.shape[axis + 1 :]) for t in tensors}) == 1:
            return torch.cat(tensors, axis)
    return None
