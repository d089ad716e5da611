"""Feature matrices, read in blocks that fit the cache."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Iterator
from typing import Protocol

import torch
import torch.nn.functional as F
from torch import Tensor

from ..core.devices import converted
from .cpu import blas_leaves_units_idle

# A block is small enough to stay in the CPU cache between its forward and backward products.
BLOCK_BYTES = 2**23
# With fewer outputs than this, BLAS shares one product badly among its threads, so each thread
# gets a product of its own.
MANY_OUTPUTS = 256
# `embedding_bag` sums this many rows at a time, few enough to keep round-off small.
BAG_ROWS = 256
# With fewer outputs or elements, oneDNN's padding and compilation cost more time than it saves.
CONVOLVED_OUTPUTS, CONVOLVED_NUMBERS = 8, 2**19


class Block(Protocol):
    """Some rows X of the features."""

    def times(self, weights: Tensor) -> Tensor:
        """`weights @ X'`, (K, m)."""

    def transposed_times(self, slopes: Tensor) -> Tensor:
        """`slopes @ X`, (K, d)."""

    def squared(self, centre: Tensor, basis: Tensor | None = None) -> Block:
        """`((X - centre) @ basis)^2`. The centre of a sparse matrix is zero."""

    def dense(self) -> Tensor: ...

    def columns(self, columns: Tensor) -> Tensor:
        """A few columns, in ascending order, as a dense matrix."""


class Features(Protocol):
    @property
    def shape(self) -> tuple[int, int]: ...

    @property
    def sparse(self) -> bool: ...

    @property
    def entries(self) -> int:
        """The numbers that a product reads."""

    def only(self, columns: Tensor) -> Features:
        """A copy of some columns, given in ascending order."""

    def blocks(self, rows: Tensor | None) -> Iterator[tuple[slice, Block]]:
        """Yield each block with its slice of `rows`. A block is valid until the next is read."""

    def converted(self, like: Tensor) -> Features:
        """The same features, read in another dtype or on another device."""


class DenseBlock:
    def __init__(self, matrix: Tensor) -> None:
        self.matrix = matrix
        threads = torch.get_num_threads() if matrix.is_cpu else 1
        even = threads > 1 and len(matrix) % threads == 0 and len(matrix) >= 64 * threads
        self.pieces = matrix.unflatten(0, (threads, -1)) if even else None

    def times(self, weights: Tensor) -> Tensor:
        if len(weights) == 2:  # BLAS has a kernel for this case that runs at the speed of memory.
            return fast_transpose(self.matrix @ weights.T)
        if self._suits_convolution(len(weights)):
            image = self.matrix[None, :, None].permute(0, 3, 1, 2)
            return F.conv2d(image, weights[..., None, None])[0, :, :, 0].contiguous()
        if self.pieces is None or len(weights) >= MANY_OUTPUTS:
            return weights @ self.matrix.T
        if len(weights) == 1:
            return torch.bmm(self.pieces, weights.T.expand(len(self.pieces), -1, -1)).view(1, -1)
        products = torch.bmm(weights.expand(len(self.pieces), -1, -1), self.pieces.mT)
        return products.transpose(0, 1).flatten(1)

    def transposed_times(self, slopes: Tensor) -> Tensor:
        if len(slopes) == 1 and self.pieces is not None:
            return _weighted_sum(self.matrix, slopes[0])[None]
        if self.pieces is None or len(slopes) >= MANY_OUTPUTS:
            return slopes @ self.matrix
        split = slopes.unflatten(1, (len(self.pieces), -1)).transpose(0, 1).contiguous()
        return torch.bmm(split, self.pieces).sum(0)

    def squared(self, centre: Tensor, basis: Tensor | None = None) -> Block:
        if basis is None:  # `mse_loss` subtracts and squares in a single kernel.
            return DenseBlock(
                F.mse_loss(self.matrix, centre.expand_as(self.matrix), reduction="none")
            )
        return DenseBlock(((self.matrix - centre) @ basis).square_())

    def dense(self) -> Tensor:
        return self.matrix

    def columns(self, columns: Tensor) -> Tensor:
        return self.matrix if len(columns) == self.matrix.shape[1] else self.matrix[:, columns]

    def _suits_convolution(self, outputs: int) -> bool:
        """Whether to multiply by a 1 x 1 convolution, which torch runs in oneDNN, not BLAS."""
        large = outputs >= CONVOLVED_OUTPUTS and self.matrix.numel() >= CONVOLVED_NUMBERS
        plain = self.matrix.is_cpu and self.matrix.dtype == torch.float32
        return large and plain and blas_leaves_units_idle()


def _weighted_sum(matrix: Tensor, weights: Tensor) -> Tensor:
    """`weights @ matrix`. `embedding_bag` is over twice as fast at this as BLAS."""
    rows = torch.arange(len(matrix), device=matrix.device)
    bags = rows[::BAG_ROWS].contiguous()
    return F.embedding_bag(rows, matrix, bags, mode="sum", per_sample_weights=weights).sum(0)


def block_height(width: int, like: Tensor) -> int:
    threads = torch.get_num_threads()
    return max(BLOCK_BYTES // (width * like.element_size() * threads), 128) * threads


class DenseFeatures:
    """The rows of `matrix`, or those in `subset`, in any dtype, on any device or mapped file."""

    sparse = False

    def __init__(self, matrix: Tensor, like: Tensor, subset: Tensor | None = None) -> None:
        self.matrix, self.like, self.subset = matrix, like, subset
        self.shape = len(matrix if subset is None else subset), matrix.shape[1]
        self.entries = math.prod(self.shape)

    def only(self, columns: Tensor) -> DenseFeatures:
        return DenseFeatures(gather(self, None, self.like, columns), self.like)

    def blocks(self, rows: Tensor | None) -> Iterator[tuple[slice, DenseBlock]]:
        if self.subset is not None:
            rows = self.subset if rows is None else self.subset[rows]
        count = self.shape[0] if rows is None else len(rows)
        height = block_height(self.shape[1], self.like)
        if rows is not None:
            rows = rows.to(self.matrix.device)
            buffer = self.matrix.new_empty(min(height, count), self.shape[1])
        # The rows that do not divide among the threads are a block of their own.
        cuts = {*range(0, count, height), count - count % torch.get_num_threads(), count}
        for start, stop in itertools.pairwise(sorted(cuts)):
            span = slice(start, stop)
            if rows is None:
                block = self.matrix[span]
            else:
                block = torch.index_select(self.matrix, 0, rows[span], out=buffer[: stop - start])
            yield span, DenseBlock(converted(block, self.like))

    def converted(self, like: Tensor) -> DenseFeatures:
        return DenseFeatures(self.matrix, like, self.subset)


class StreamedFeatures:
    """Rows that `read(rows)` fetches from a lazy data set each time."""

    sparse = False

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
            yield slice(start, start + len(matrix)), DenseBlock(converted(matrix, self.like))
            start += len(matrix)

    def converted(self, like: Tensor) -> StreamedFeatures:
        return StreamedFeatures(self.read, self.shape, like)


def fast_transpose(matrix: Tensor) -> Tensor:
    """A contiguous transpose. The extra axis avoids torch's single-threaded 2-d kernel."""
    return matrix.T[None].contiguous()[0]


def gather(
    features: Features, rows: Tensor | None, like: Tensor, columns: Tensor | None = None
) -> Tensor:
    """The rows as one new dense matrix, with all columns or with the given ones."""
    height = features.shape[0] if rows is None else len(rows)
    matrix = like.new_empty(height, features.shape[1] if columns is None else len(columns))
    for span, block in features.blocks(rows):
        matrix[span] = block.dense() if columns is None else block.columns(columns)
    return matrix
