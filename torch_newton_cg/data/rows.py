"""Rows held in tensors or arrays, which may be memory-mapped or sparse."""

from __future__ import annotations

import warnings
from collections.abc import Iterator, Mapping
from typing import Any, Protocol

import numpy as np
import torch
from torch import Tensor

from .batch import Batch, tensors_in


class Rows(Protocol):
    """Batches of rows, numbered from 0."""

    @property
    def batch_size(self) -> int | None:
        """The user's limit on the rows in one forward pass, if there is one."""

    def __len__(self) -> int: ...

    def read(self, rows: Tensor | None, batch_size: int) -> Iterator[Batch]:
        """The given rows, or all, in ascending order."""


def as_tensors(data: Any) -> Any:
    """Arrays as tensors that share their memory. SciPy and torch sparse matrices become CSR."""
    if isinstance(data, Mapping):
        return {key: as_tensors(value) for key, value in data.items()}
    if isinstance(data, tuple):
        return tuple(map(as_tensors, data))
    with warnings.catch_warnings():
        # We never write to the data, and rely only on the storage format of CSR.
        warnings.filterwarnings("ignore", ".*(not writable|beta state|invariant checks)")
        if isinstance(data, Tensor):
            return data.detach() if data.layout == torch.strided else data.detach().to_sparse_csr()
        if hasattr(data, "tocsr"):
            matrix = data.tocsr()
            if not matrix.has_canonical_format:
                matrix = matrix.copy()
                matrix.sum_duplicates()
            offsets, columns, values = map(
                torch.from_numpy, (matrix.indptr, matrix.indices, matrix.data)
            )
            return torch.sparse_csr_tensor(offsets, columns, values, matrix.shape)
        array = np.asarray(data)
        if array.dtype.kind not in "biuf":
            raise TypeError(f"The data must be numbers, but one array has dtype {array.dtype}.")
        awkward = not array.dtype.isnative or any(stride < 0 for stride in array.strides)
        return torch.from_numpy(array.astype(array.dtype.newbyteorder("=")) if awkward else array)


def take(tensor: Tensor, rows: Tensor | slice) -> Tensor:
    """`tensor[rows]`, for a CSR matrix too."""
    if tensor.layout == torch.strided:
        return tensor[rows] if isinstance(rows, slice) else tensor[rows.to(tensor.device)]
    if isinstance(rows, slice):
        rows = torch.arange(*rows.indices(len(tensor)))
    rows, offsets = rows.to(tensor.device), tensor.crow_indices()
    lengths = offsets[rows + 1] - offsets[rows]
    new_offsets = torch.cat([lengths.new_zeros(1), lengths.cumsum(0, dtype=lengths.dtype)])
    entries = (offsets[rows] - new_offsets[:-1]).repeat_interleave(lengths)
    entries += torch.arange(len(entries), device=tensor.device)
    columns, values = tensor.col_indices()[entries], tensor.values()[entries]
    shape = len(rows), tensor.shape[1]
    return torch.sparse_csr_tensor(new_offsets, columns, values, shape, check_invariants=False)


class TensorRows:
    """The rows of `whole`, or only those in `subset`. Nothing is copied until it is read."""

    def __init__(
        self, whole: Batch, batch_size: int | None = None, subset: Tensor | None = None
    ) -> None:
        shapes = [tuple(tensor.shape) for tensor in tensors_in((whole.inputs, whole.target))]
        if any(shape[:1] != (whole.size,) for shape in shapes):
            raise ValueError(
                f"Inputs and targets must have the same length, one entry for each row, but their "
                f"shapes are {', '.join(map(str, shapes))}."
            )
        self.whole, self.batch_size, self.subset = whole, batch_size, subset

    def __len__(self) -> int:
        return self.whole.size if self.subset is None else len(self.subset)

    def read(self, rows: Tensor | None, batch_size: int) -> Iterator[Batch]:
        if self.subset is not None:
            rows = self.subset if rows is None else self.subset[rows]
        count = self.whole.size if rows is None else len(rows)
        for start in range(0, count, batch_size):
            span = slice(start, min(start + batch_size, count))
            yield self._take(span if rows is None else rows[span], span.stop - start)

    def _take(self, rows: Tensor | slice, size: int) -> Batch:
        return self.whole.map(lambda tensor: take(tensor, rows), size)


class BatchRows:
    """Rows in batches that were collated once, and whose other dimensions may differ."""

    def __init__(self, batches: list[Batch]) -> None:
        self.batches = [TensorRows(batch) for batch in batches]
        self.batch_size = max((batch.size for batch in batches), default=1)
        self.starts = torch.tensor([0, *(batch.size for batch in batches)]).cumsum(0)

    def __len__(self) -> int:
        return int(self.starts[-1])

    def read(self, rows: Tensor | None, batch_size: int) -> Iterator[Batch]:
        if rows is None:
            for batch in self.batches:
                yield from batch.read(None, batch_size)
            return
        groups = rows.tensor_split(torch.searchsorted(rows, self.starts[1:-1]))
        for batch, start, group in zip(self.batches, self.starts, groups, strict=False):
            yield from batch.read(group - start, batch_size)
