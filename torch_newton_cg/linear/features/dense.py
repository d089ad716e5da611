"""Feature matrices, read in blocks that fit the cache."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Iterator
from typing import Protocol

import torch
import torch.nn.functional as F
from torch import Tensor

from ...core.devices import converted
from ...kernels import heads, native
from .block import Block, Layer, whole_groups
from .fused import FusedBlock, fused_blocks, without_zeros

# A block is small enough to stay in the CPU cache between its forward and backward products.
BLOCK_BYTES = 2**23


class Features(Protocol):
    @property
    def shape(self) -> tuple[int, int]: ...

    @property
    def sparse(self) -> bool: ...

    @property
    def entries(self) -> int:
        """The numbers that a product reads."""

    @property
    def is_fused(self) -> bool:
        """Whether the kernels read the rows in place, so that a block holds no copy."""

    def only(self, columns: Tensor) -> Features:
        """A copy of some columns, given in ascending order."""

    def blocks(self, rows: Tensor | None) -> Iterator[tuple[slice, Block]]:
        """Yield each block with its slice of `rows`. A block is valid until the next is read."""

    def converted(self, like: Tensor) -> Features:
        """The same features, read in another dtype or on another device."""


class DenseBlock(Block):
    def __init__(self, matrix: Tensor) -> None:
        self.matrix = matrix

    def times(self, weights: Tensor) -> Tensor:
        return weights @ self.matrix.T

    def transposed_times(self, slopes: Tensor) -> Tensor:
        return slopes @ self.matrix

    def write_logits(self, layer: Layer, logits: Tensor) -> None:
        torch.mm(layer[0], self.matrix.T, out=logits)
        if layer[1] is not None:
            logits += layer[1]

    def add_pullback(self, slopes: Tensor, sums: Layer) -> None:
        weight, bias = sums
        weight.addmm_(slopes, self.matrix)
        if bias is not None:
            bias += slopes.sum(1, keepdim=True)

    def squared(self, centre: Tensor, basis: Tensor | None = None) -> Block:
        if basis is None:  # `mse_loss` subtracts and squares in a single kernel.
            return DenseBlock(
                F.mse_loss(self.matrix, centre.expand_as(self.matrix), reduction="none")
            )
        return as_block(((self.matrix - centre) @ basis).square_())

    def dense(self) -> Tensor:
        return self.matrix


def as_block(matrix: Tensor) -> Block:
    """Rows that are already in the head's dtype and on its device."""
    if not native.takes(matrix):
        return DenseBlock(matrix)
    compiled, rows = heads.Matrix.dense(matrix), range(len(matrix))
    return FusedBlock(
        compiled, heads.Rows(compiled, rows), rows, matrix, lambda _: DenseBlock(matrix)
    )


class DenseFeatures:
    """The rows of `matrix`, or those in `subset`, in any dtype, on any device or mapped file.

    Each block has a multiple of `together` rows.
    """

    sparse = False

    def __init__(
        self, matrix: Tensor, like: Tensor, subset: Tensor | None = None, together: int = 1
    ) -> None:
        self.matrix, self.like, self.subset, self.together = matrix, like, subset, together
        self.shape = len(matrix if subset is None else subset), matrix.shape[1]
        self.entries = math.prod(self.shape)
        # The kernels convert float32 to float64, but cannot round as the model's own cast would.
        is_taken = native.takes(matrix) and native.takes(like) and matrix.itemsize <= like.itemsize
        self.is_fused = is_taken

    @functools.cached_property
    def compiled(self) -> tuple[heads.Matrix, heads.Matrix]:
        """The matrix, and the form of it that is fastest to multiply."""
        dense = heads.Matrix.dense(self.matrix)
        return dense, without_zeros(self.matrix, dense) or dense

    def only(self, columns: Tensor) -> DenseFeatures:
        return DenseFeatures(gather(self, None, self.like, columns), self.like, None, self.together)

    def blocks(self, rows: Tensor | None) -> Iterator[tuple[slice, Block]]:
        if self.subset is not None:
            rows = self.subset if rows is None else self.subset[rows]
        places = range(self.shape[0]) if rows is None else rows
        if self.is_fused:
            yield from fused_blocks(
                *self.compiled, places, self.shape[1], self.like, self._copied, self.together
            )
            return
        height = max(BLOCK_BYTES // (self.shape[1] * self.like.element_size()), 256)
        height = whole_groups(height, self.together)
        for start in range(0, len(places), height):
            span = slice(start, min(start + height, len(places)))
            yield span, as_block(self._copied(places[span]).matrix)

    def _copied(self, rows: Tensor | range) -> DenseBlock:
        if isinstance(rows, range):
            return DenseBlock(converted(self.matrix[rows.start : rows.stop], self.like))
        matrix = self.matrix.index_select(0, rows.to(self.matrix.device))
        return DenseBlock(converted(matrix, self.like))

    def converted(self, like: Tensor) -> DenseFeatures:
        features = DenseFeatures(self.matrix, like, self.subset, self.together)
        if features.is_fused and self.is_fused:
            features.compiled = self.compiled
        return features


class StreamedFeatures:
    """Rows that `read(rows)` fetches from a lazy data set each time."""

    sparse = is_fused = False

    def __init__(
        self,
        read: Callable[[Tensor | None], Iterator[Tensor]],
        shape: tuple[int, int],
        like: Tensor,
    ) -> None:
        self.read, self.shape, self.like = read, shape, like
        self.entries = math.prod(shape)

    def only(self, columns: Tensor) -> DenseFeatures:
        return DenseFeatures(gather(self, None, self.like, columns), self.like)

    def blocks(self, rows: Tensor | None) -> Iterator[tuple[slice, Block]]:
        start = 0
        for matrix in self.read(rows):
            yield slice(start, start + len(matrix)), as_block(converted(matrix, self.like))
            start += len(matrix)

    def converted(self, like: Tensor) -> StreamedFeatures:
        return StreamedFeatures(self.read, self.shape, like)


def gather(
    features: Features, rows: Tensor | None, like: Tensor, columns: Tensor | None = None
) -> Tensor:
    """The rows as one new dense matrix, with all columns or with the given ones."""
    height = features.shape[0] if rows is None else len(rows)
    matrix = like.new_empty(height, features.shape[1] if columns is None else len(columns))
    for span, block in features.blocks(rows):
        part = block.dense() if columns is None else block.columns(columns)
        if rows is not None and len(part) == height and not isinstance(features, StreamedFeatures):
            return part.to(like)  # Taking the rows has already copied them.
        matrix[span] = part
    return matrix
