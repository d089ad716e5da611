"""Whether a `collate_fn` moves rows, so that weights would meet the wrong ones."""

from __future__ import annotations

import itertools

import torch
from torch import Tensor

from .batch import Batch, checksum, tensors_in


def is_reordered(batch: Batch, backwards: Batch) -> bool:
    """`backwards` was collated from the same rows in reverse. Random changes prove nothing."""
    pairs = zip(_data_of(batch), _data_of(backwards), strict=False)
    is_permuted = any(_is_permuted(a, b) for a, b in pairs if a.shape[:1] == (batch.size,))
    return is_permuted or _has_rows_second(batch.target, backwards.target)


def _data_of(batch: Batch) -> list[Tensor]:
    """Later inputs are left out, since they may be made up, as offsets and positions are."""
    tensors = *itertools.islice(tensors_in(batch.inputs), 1), *tensors_in(batch.target)
    return [tensor for tensor in tensors if tensor.layout == torch.strided]


def _is_permuted(forwards: Tensor, backwards: Tensor) -> bool:
    rows, restored = ([checksum(row) for row in t] for t in (forwards, backwards.flip(0)))
    return rows != restored and sorted(rows) == sorted(restored)


def _has_rows_second(forwards: object, backwards: object) -> bool:
    if not (isinstance(forwards, Tensor) and isinstance(backwards, Tensor) and forwards.ndim > 1):
        return False
    return torch.equal(forwards, backwards.flip(1)) and not torch.equal(forwards, backwards.flip(0))
