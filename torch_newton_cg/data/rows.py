"""Rows held in tensors or arrays, which may be memory-mapped or sparse."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import Any, Protocol

import torch
from torch import Tensor

from .batch import Batch, tensors_in


class Rows(Protocol):
    """Batches of rows, numbered from 0."""

    @property
    def batch_size(self) -> int | None:
        """The user's limit on the rows in one forward pass, if there is one."""

    @property
    def can_sample(self) -> bool:
        """If not, the rows come only in whole batches."""

    def __len__(self) -> int: ...

    def only(self, rows: Tensor) -> Rows:
        """Those rows, numbered from 0 again."""

    def read(self, rows: Tensor | None, batch_size: int) -> Iterator[Batch]:
        """The given rows, or all, in ascending order."""


def take(tensor: Tensor, rows: Tensor | slice) -> Tensor:
    """`tensor[rows]`, for a CSR matrix too."""
    if tensor.layout == torch.strided:
        return (
            tensor[rows]
            if isinstance(rows, slice)
            else tensor.index_select(0, rows.to(tensor.device))
        )
    if isinstance(rows, slice):
        rows = torch.arange(*rows.indices(len(tensor)), device="cpu")
    rows, offsets = rows.to(tensor.device), tensor.crow_indices()
    lengths = offsets[rows + 1] - offsets[rows]
    new_offsets = torch.cat([lengths.new_zeros(1), lengths.cumsum(0, dtype=lengths.dtype)])
    entries = (offsets[rows] - new_offsets[:-1]).repeat_interleave(lengths)
    entries += torch.arange(len(entries), device=tensor.device)
    columns, values = tensor.col_indices()[entries], tensor.values()[entries]
    shape = len(rows), tensor.shape[1]
    return torch.sparse_csr_tensor(
        new_offsets, columns, values, shape, device=tensor.device, check_invariants=False
    )


def as_span(rows: Tensor) -> Tensor | slice:
    """Consecutive rows as a slice, which takes them without a copy."""
    first, last = (int(rows[0]), int(rows[-1])) if len(rows) else (0, 0)
    is_span = last - first == len(rows) - 1 and bool((rows.diff() == 1).all())
    return slice(first, last + 1) if is_span else rows


class TensorRows:
    """The rows of `whole`, or only those in `subset`. Nothing is copied until it is read."""

    can_sample = True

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

    def only(self, rows: Tensor) -> TensorRows:
        subset = rows if self.subset is None else self.subset[rows]
        return TensorRows(self.whole, self.batch_size, subset)

    def read(self, rows: Tensor | None, batch_size: int) -> Iterator[Batch]:
        if self.subset is not None:
            rows = self.subset if rows is None else self.subset[rows]
        count = self.whole.size if rows is None else len(rows)
        for start in range(0, count, batch_size):
            span = slice(start, min(start + batch_size, count))
            yield self._take(span if rows is None else as_span(rows[span]), span.stop - start)

    def _take(self, rows: Tensor | slice, size: int) -> Batch:
        return self.whole.map(lambda tensor: take(tensor, rows), size)


class BatchRows:
    """Rows in batches that were collated once, and whose other dimensions may differ."""

    unsplit: list[Batch] | None = None  # The batches, if single rows cannot be taken from them.

    def __init__(self, batches: list[Batch], splits: bool = True) -> None:
        if not splits or not all(
            _is_by_row((batch.inputs, batch.target), batch.size) for batch in batches
        ):
            self.unsplit = batches
        self.batches = [] if self.unsplit else [TensorRows(batch) for batch in batches]
        self.batch_size = max((batch.size for batch in batches), default=1)
        self.starts = torch.tensor([0, *(batch.size for batch in batches)], device="cpu").cumsum(0)

    @property
    def can_sample(self) -> bool:
        return self.unsplit is None

    def __len__(self) -> int:
        return int(self.starts[-1])

    def only(self, rows: Tensor) -> BatchRows:
        if self.unsplit:
            raise ValueError(
                "Rows of weight 0 cannot be taken out of this loader's batches, which hold more "
                "than tensors with one entry for each row. Leave them out of the data set."
            )
        return BatchRows(list(self.read(rows, self.batch_size)))

    def read(self, rows: Tensor | None, batch_size: int) -> Iterator[Batch]:
        if self.unsplit:
            yield from self.unsplit
        elif rows is None:
            for batch in self.batches:
                yield from batch.read(None, batch_size)
        else:
            groups = rows.tensor_split(torch.searchsorted(rows.contiguous(), self.starts[1:-1]))
            for batch, start, group in zip(self.batches, self.starts, groups, strict=False):
                yield from batch.read(group - start, batch_size)


def _is_by_row(tree: Any, size: int) -> bool:
    """Whether the tree holds only tensors of `size` rows. A length that repeats is ambiguous."""
    if isinstance(tree, Tensor):
        return tree.shape[:1] == (size,) and (tree.ndim < 3 or tree.shape[1] != size)
    items = tree.values() if isinstance(tree, Mapping) else tree
    return isinstance(tree, Mapping | tuple | list) and all(_is_by_row(i, size) for i in items)
