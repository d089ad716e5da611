"""How a parameter is seen as a matrix. It follows from the whole shape, and never from a shard."""

from __future__ import annotations

import functools
import math
from dataclasses import dataclass

from ..scalars import Number, larger

# A matrix with this many rows, and this many times more rows than columns, is taken for an
# embedding table. A batch uses few of its rows, and a rotation would mix their very uneven scales.
TABLE_ROWS, TABLE_RATIO = 1024, 8
# Rates are in units of the weights, and those of most layers are about this large.
USUAL_WEIGHT = 0.05
# A tensor of three or more axes, with this many times more columns than rows, is taken for an image
# or a prompt. Its gradient has too low a rank to give a basis.
IMAGE_RATIO = 512
# A basis of 16 gives all of the gain. One of 8 gives nine tenths of it on a large matrix, for half
# of the arithmetic. On a small matrix it gives less, and the arithmetic hardly counts.
SMALL_MATRIX, RANK_IF_SMALL, RANK_IF_LARGE = 2**14, 16, 8
# The bases and their moments get at most this many numbers for each weight. With the two moments
# and the origin, that is three times Adam's state.
ROTATION_ROOM = 3
SMALLEST_FOLDED = 2**17  # A smaller matrix keeps a whole copy of where it began.


def table_scale(size: Number) -> Number:
    """How much longer the steps of a table are, if its entries have this root mean square."""
    return larger(size / USUAL_WEIGHT, 1.0) ** 0.5


@dataclass(frozen=True)
class Layout:
    shape: tuple[int, ...]
    rows: int
    columns: int
    size: int
    is_table: bool
    is_image: bool
    ranks: tuple[int, int]  # Of the left and the right basis. Both are 0 if it is not rotated.
    folds: int  # See `displacement.py`.

    @property
    def is_layer(self) -> bool:
        is_matrix = len(self.shape) > 1 and self.size > 1
        return is_matrix and not (self.is_table or self.is_image)

    @property
    def is_rotated(self) -> bool:
        return self.ranks[1] > 0

    @property
    def folded_width(self) -> int:
        return -(-self.columns // self.folds)


@functools.lru_cache(maxsize=4096)
def layout_of(shape: tuple[int, ...], is_sparse: bool = False) -> Layout:
    """`is_sparse` says that the parameter has had a sparse gradient."""
    rows, columns = math.prod(shape[:1]), math.prod(shape[1:])
    is_table = len(shape) > 1 and rows > TABLE_ROWS and (is_sparse or rows > TABLE_RATIO * columns)
    is_image = len(shape) > 2 and columns > IMAGE_RATIO * rows
    ranks = (0, 0) if is_table or is_image else _ranks(rows, columns)
    folds = _folds(rows, columns)
    return Layout(tuple(shape), rows, columns, rows * columns, is_table, is_image, ranks, folds)


def _folds(rows: int, columns: int) -> int:
    """A batch may use a single row, so its sum keeps 16 numbers unless memory matters more."""
    if rows * columns < SMALLEST_FOLDED or columns < 4:
        return 1
    least_width = 1 if rows * columns >= 16 * SMALLEST_FOLDED else 16
    return 16 if columns >= 16 * least_width else 4


def _ranks(rows: int, columns: int) -> tuple[int, int]:
    """A basis spans at most half of its side, so that the residual is more than round-off. It has
    no more vectors than one gradient can determine.

    If room is short, the right basis comes first. It whitens a layer's inputs, which pays most. A
    matrix with one row has only that basis, and only if it is small: it is as large as the matrix.
    """
    most = RANK_IF_SMALL if rows * columns <= SMALL_MATRIX else RANK_IF_LARGE
    left, right = min(most, rows // 2, columns), min(most, columns // 2, rows)
    while right and (left or (rows == 1 and columns <= SMALL_MATRIX)):
        numbers = 2 * (left + right) * (rows + columns) + 2 * left * right
        if numbers <= ROTATION_ROOM * (rows * columns - 1):  # The rest is for the state's scalars.
            return left, right
        left, right = (left - 1, right) if left > 1 else (left, right - 1)
    return 0, 0
