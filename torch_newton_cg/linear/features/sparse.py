"""Features in a CSR matrix, of which only samples of rows are ever made dense."""

from __future__ import annotations

import functools
from collections.abc import Iterator

import torch
import torch.nn.functional as F
from torch import Tensor

from ...core.devices import converted
from ...core.settings import ignoring
from ...data.rows import take
from ...kernels import heads, native
from .block import Block
from .fused import fused_blocks


class SparseFeatures:
    """Without the kernels it is one block, and `embedding_bag` is torch's fastest product."""

    sparse = True

    def __init__(self, matrix: Tensor, like: Tensor) -> None:
        self.matrix = converted(matrix, like)
        self.shape = matrix.shape[0], matrix.shape[1]
        self._last: tuple[Tensor, SparseFeatures] | None = None
        self.entries = len(self.matrix.values())
        self.is_fused = (
            native.takes(self.matrix.values()) and max(self.entries, *self.shape) < 2**31
        )

    @functools.cached_property
    def compiled(self) -> heads.Matrix:
        return heads.Matrix.csr(self.matrix)

    def only(self, columns: Tensor) -> SparseFeatures:
        indices, offsets, values = self.by_row
        places = indices.new_full((self.shape[1],), -1, dtype=torch.int32)
        places[columns] = torch.arange(len(columns), dtype=torch.int32, device=indices.device)
        if self.is_fused:
            offsets, indices, kept = self.compiled.select_columns(places)
        else:
            kept = (places[indices] >= 0).nonzero()[:, 0]
            offsets, indices = (
                torch.searchsorted(kept, offsets.long()),
                places[indices[kept]].long(),
            )
        parts = offsets, indices, values.index_select(0, kept)
        shape = self.shape[0], len(columns)
        with ignoring("Sparse"):  # torch calls its CSR tensors a beta.
            matrix = torch.sparse_csr_tensor(
                *parts, shape, device=values.device, check_invariants=False
            )
        return SparseFeatures(matrix, values)

    def blocks(self, rows: Tensor | None) -> Iterator[tuple[slice, Block]]:
        places = range(self.shape[0]) if rows is None else rows
        if self.is_fused:
            per_row, like = self.entries // max(self.shape[0], 1), self.matrix.values()
            yield from fused_blocks(
                self.compiled, self.compiled, places, per_row, like, self._copied
            )
        elif len(places):
            yield slice(0, len(places)), self._copied(places)

    def _copied(self, rows: Tensor | range) -> Block:
        if isinstance(rows, range):
            if len(rows) == self.shape[0]:
                return _SparseBlock(self, power=1)
            rows = torch.arange(rows.start, rows.stop, device="cpu")
        # A solve asks for the same rows many times, and transposing them takes a sort.
        if self._last is None or self._last[0] is not rows:
            self._last = rows, SparseFeatures(take(self.matrix, rows), self.matrix.values())
        return _SparseBlock(self._last[1], power=1)

    def converted(self, like: Tensor) -> SparseFeatures:
        return SparseFeatures(self.matrix, like)

    @functools.cached_property
    def by_row(self) -> tuple[Tensor, Tensor, Tensor]:
        return self.matrix.col_indices(), self.matrix.crow_indices(), self.matrix.values()

    @functools.cached_property
    def by_column(self) -> tuple[Tensor, Tensor, Tensor]:
        columns, offsets, values = self.by_row
        order = columns.argsort(stable=True)
        counts = torch.bincount(columns, minlength=self.shape[1])
        rows = torch.repeat_interleave(offsets.diff())[order]
        return rows, F.pad(counts.cumsum(0), (1, 0)).to(rows.dtype), values[order]


class _SparseBlock(Block):
    def __init__(self, features: SparseFeatures, power: int) -> None:
        self.features, self.power = features, power

    def times(self, weights: Tensor) -> Tensor:
        return self._product(self.features.by_row, weights)

    def transposed_times(self, slopes: Tensor) -> Tensor:
        return self._product(self.features.by_column, slopes)

    def squared(self, centre: Tensor, basis: Tensor | None = None) -> Block:
        assert basis is None
        return _SparseBlock(self.features, power=2)

    def dense(self) -> Tensor:
        return self.columns(
            torch.arange(self.features.shape[1], device=self.features.matrix.device)
        )

    def columns(self, columns: Tensor) -> Tensor:
        indices, offsets, values = self.features.by_row
        # Entries of all other columns go to one more column, which is dropped.
        places = columns.new_full((self.features.shape[1],), len(columns))
        places[columns] = torch.arange(len(columns), device=columns.device)
        matrix = values.new_zeros(self.features.shape[0], len(columns) + 1)
        matrix[torch.repeat_interleave(offsets.diff()), places[indices]] = values**self.power
        return matrix[:, :-1]

    def _product(self, layout: tuple[Tensor, Tensor, Tensor], factor: Tensor) -> Tensor:
        indices, offsets, values = layout
        product = F.embedding_bag(
            indices,
            _transposed(factor),
            offsets,
            mode="sum",
            per_sample_weights=values if self.power == 1 else values.square(),
            include_last_offset=True,
        )
        return _transposed(product)


def _transposed(matrix: Tensor) -> Tensor:
    """A contiguous transpose. The extra axis avoids torch's single-threaded 2-d kernel."""
    return matrix.T[None].contiguous()[0]
