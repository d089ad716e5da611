"""The outputs and targets of several batches, as if they were those of one."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from ...data.batch import map_tensors, tensors_in


def joined(trees: Sequence[Any], sizes: Sequence[int]) -> Any:
    """A tensor that is padded to other lengths in each batch becomes one on the meta device."""
    columns = zip(*map(tensors_in, trees), strict=True)
    return map_tensors(lambda _: _joined(next(columns), sizes), trees[0])


def is_padded(tree: Any) -> bool:
    """For a result of `joined`."""
    return any(tensor.is_meta for tensor in tensors_in(tree))


def _joined(tensors: Sequence[Tensor], sizes: Sequence[int]) -> Tensor:
    # A `squeeze()` takes the first axis from a batch of one row.
    ndim = max(int(max(sizes) == 1), *(tensor.ndim for tensor in tensors))
    tensors = [tensor[None] if tensor.ndim < ndim else tensor for tensor in tensors]
    first, pairs = tensors[0], list(zip(tensors, sizes, strict=True))
    if any(tensor.ndim < ndim for tensor in tensors):
        return first.to("meta")
    by_row = [axis for axis in range(ndim) if all(t.shape[axis] == size for t, size in pairs)]
    is_flattened = ndim and max(sizes) > 1 and not any(len(t) % size for t, size in pairs)
    if not ndim or (not by_row and not is_flattened and all(map(first.equal, tensors))):
        return first  # It belongs to no row, as a temperature or an ordinal model's cutpoints.
    for axis in (*by_row[:1], 0):
        if len({(t.shape[:axis], t.shape[axis + 1 :]) for t in tensors}) == 1:
            return torch.cat(tensors, axis)
    return first.to("meta")
