"""Blocks whose products run in the kernels, which read each row once and in place."""

from __future__ import annotations

from collections.abc import Callable, Iterator

import torch
from torch import Tensor

from ...kernels.heads import Matrix, Rows, sweep
from ..families.base import RowLoss
from ..hessian.rows import RowHessians
from .block import Block, Layer, whole_groups

# Limits on a block. They bound the memory of its logits or of a copy, and the wait after Ctrl-C.
MOST_ROWS, MOST_ENTRIES = 2**17, 2**24
# A large dense matrix gets a sparse copy if each of some rows has at most this share of nonzeros,
# as with one-hot columns. The copy has half as much room again.
SPARSE_SHARE, LEAST_ENTRIES, COUNTED_ROWS = 1 / 16, 2**22, 512
# With more weights than this, those and their sums do not both stay in the cache.
CACHED_WEIGHTS = 2**18
# From this many outputs on, torch's matrix products are faster than the kernels on dense rows.
MANY_OUTPUTS = 128

Reference = Callable[[Tensor | range], Block]
"""The same rows as a block of torch's operations, for whatever the kernels do not do."""


def without_zeros(matrix: Tensor, dense: Matrix) -> Matrix | None:
    if not LEAST_ENTRIES <= matrix.numel() < 2**31:
        return None
    most = int(matrix[:: len(matrix) // COUNTED_ROWS + 1].count_nonzero(1).max())
    return dense.without_zeros(most * 3 // 2 + 1) if most <= SPARSE_SHARE * dense.width else None


def fused_blocks(
    matrix: Matrix,
    fastest: Matrix,
    rows: Tensor | range,
    per_row: int,
    like: Tensor,
    reference: Reference,
    together: int = 1,
) -> Iterator[tuple[slice, Block]]:
    height = whole_groups(min(MOST_ENTRIES // max(per_row, 1), MOST_ROWS), together)
    for start in range(0, len(rows), height):
        span = slice(start, min(start + height, len(rows)))
        yield span, FusedBlock(matrix, Rows(fastest, rows[span]), rows[span], like, reference)


class FusedBlock(Block):
    """`rows` may be those of a sparse copy of `matrix`. `places` are their numbers."""

    def __init__(
        self, matrix: Matrix, rows: Rows, places: Tensor | range, like: Tensor, reference: Reference
    ) -> None:
        self.matrix, self.rows, self.places = matrix, rows, places
        self.like, self.reference = like, reference

    def times(self, weights: Tensor) -> Tensor:
        logits = self.like.new_empty(len(weights), self.rows.count)
        self.write_logits((weights, None), logits)
        return logits

    def transposed_times(self, slopes: Tensor) -> Tensor:
        total = self.like.new_zeros(len(slopes), self.rows.matrix.width)
        self.add_pullback(slopes, (total, None))
        return total

    def squared(self, centre: Tensor, basis: Tensor | None = None) -> Block:
        if basis is not None:
            return self.reference(self.places).squared(centre, basis)
        if self.matrix.is_sparse or not centre.any():
            rows = Rows(self.rows.matrix, self.places, squares=True)
        else:
            rows = Rows(self.matrix, self.places, True, centre.contiguous())
        return FusedBlock(
            self.matrix, rows, self.places, self.like, lambda r: self.reference(r).squared(centre)
        )

    def dense(self) -> Tensor:
        return self.reference(self.places).dense()

    def columns(self, columns: Tensor) -> Tensor:
        return self.reference(self.places).columns(columns)

    def write_logits(self, layer: Layer, logits: Tensor) -> None:
        if self._leaves_to_torch(len(logits)):
            self.reference(self.places).write_logits(layer, logits)
        else:
            sweep(self.rows, weight=layer[0].contiguous(), bias=layer[1], logits=logits)

    def add_pullback(self, slopes: Tensor, sums: Layer) -> None:
        if self._leaves_to_torch(len(slopes)):
            self.reference(self.places).add_pullback(slopes, sums)
        else:
            sweep(self.rows, logits=slopes, total=sums[0], bias_total=sums[1])

    def add_product(self, hessians: RowHessians, direction: Layer, sums: Layer) -> None:
        (weight, bias), stage = direction, hessians.stage()
        is_thinned = stage and stage.pairs
        if self._leaves_to_torch(len(weight)) and not is_thinned:
            self.reference(self.places).add_product(hessians, direction, sums)
        elif stage and not (self.matrix.is_sparse and weight.numel() > CACHED_WEIGHTS):
            rows = self._plain_rows() if is_thinned else self.rows
            sweep(rows, stage, weight=weight, bias=bias, total=sums[0], bias_total=sums[1])
        else:
            super().add_product(hessians, direction, sums)

    def add_gradient(
        self, loss: RowLoss, layer: Layer | None, logits: Tensor, sums: Layer
    ) -> tuple[float, Tensor, RowHessians]:
        if self._leaves_to_torch(len(logits)):
            return self.reference(self.places).add_gradient(loss, layer, logits, sums)
        if not (stage := loss.whole_stage()):
            return super().add_gradient(loss, layer, logits, sums)
        stage, (_, slopes, hessians) = loss.with_results(stage, logits)
        weight, bias = layer or (None, None)
        (total,) = sweep(
            self.rows,
            stage,
            weight=weight,
            bias=bias,
            logits=logits,
            total=sums[0],
            bias_total=sums[1],
        )
        return total + loss.summed_constant(self.rows.count), slopes, hessians

    def _leaves_to_torch(self, outputs: int) -> bool:
        return outputs >= MANY_OUTPUTS and not self.rows.matrix.is_sparse

    def _plain_rows(self) -> Rows:
        if self.matrix.has_plain_rows(self.like.dtype):
            return self.rows if self.rows.matrix is self.matrix else Rows(self.matrix, self.places)
        copy = self.dense().clone(memory_format=torch.contiguous_format)
        return Rows(Matrix.dense(copy), range(len(copy)))
