"""Calls the C code for heads. It checks each dtype, shape and index before it passes a pointer.

`c/heads/job.h` describes a sweep.
"""

from __future__ import annotations

import enum
import struct
from collections.abc import Sequence
from dataclasses import dataclass, field

import torch
from torch import Tensor

from .native import compiled, is_plain, is_readable, takes, variant

_JOB = struct.Struct("47q2d8q")
_NO_ARRAY = 0, 0, 0


def _require(holds: object, what: str) -> None:
    if not holds:
        raise ValueError(f"The kernels cannot take {what}.")


def _within(indices: Tensor, stop: int) -> bool:
    least, most = map(int, indices.aminmax()) if len(indices) else (0, -1)
    return least >= 0 and most < stop


@dataclass(frozen=True)
class Matrix:
    """Features whose indices have been checked. `held` keeps alive what `fields` point to."""

    height: int
    width: int
    is_sparse: bool
    held: tuple[Tensor, ...]
    fields: tuple[int, ...]

    @classmethod
    def dense(cls, matrix: Tensor) -> Matrix:
        _require(takes(matrix) and matrix.ndim == 2, "these features")
        fields = matrix.data_ptr(), 0, 0, 0, *matrix.stride(), matrix.shape[1], matrix.itemsize == 8
        return cls(len(matrix), matrix.shape[1], False, (matrix,), fields)

    @classmethod
    def csr(cls, matrix: Tensor) -> Matrix:
        entries, offsets, columns = (
            matrix.values().contiguous(),
            matrix.crow_indices(),
            matrix.col_indices(),
        )
        _require(takes(entries) and max(len(entries), *matrix.shape) < 2**31, "these features")
        is_whole = offsets.shape == (len(matrix) + 1,) and columns.shape == entries.shape
        is_whole = (
            is_whole and _within(offsets, len(entries) + 1) and not (offsets.diff() < 0).any()
        )
        if not (is_whole and _within(columns, matrix.shape[1])):
            raise ValueError("The sparse matrix is damaged: its indices do not fit its shape.")
        # Copies, so that nobody can change the indices once they are checked.
        offsets, columns = (t.to(torch.int32, copy=True).contiguous() for t in (offsets, columns))
        return cls._sparse(entries, offsets[:-1], offsets[1:], columns, matrix.shape[1])

    @classmethod
    def _sparse(
        cls, entries: Tensor, starts: Tensor, stops: Tensor, columns: Tensor, width: int
    ) -> Matrix:
        held, per_row = (entries, starts, stops, columns), len(entries) // max(len(starts), 1)
        fields = *(tensor.data_ptr() for tensor in held), per_row, 0, width, entries.itemsize == 8
        return cls(len(starts), width, True, held, fields)

    def has_plain_rows(self, dtype: torch.dtype) -> bool:
        """Whether each row is a contiguous vector of that dtype."""
        return not self.is_sparse and self.held[0].dtype == dtype and self.fields[5] == 1

    def without_zeros(self, room: int) -> Matrix | None:
        """A sparse copy of dense features, or None if a row has more than `room` nonzeros."""
        _require(
            not self.is_sparse and 0 < self.height * room < 2**31 and self.width < 2**31,
            "this room",
        )
        entries = self.held[0].new_empty(self.height * room)
        counts, columns = (
            entries.new_empty(n, dtype=torch.int32) for n in (self.height, len(entries))
        )
        job = *self.fields, 0, 0, self.height, 0, 0, 1, 0, torch.get_num_threads(), *(0,) * 37
        _run(entries.dtype, *job, room, counts.data_ptr(), columns.data_ptr(), entries.data_ptr())
        starts = torch.arange(0, len(entries), room, dtype=torch.int32, device="cpu")
        return (
            None
            if counts.max() > room
            else self._sparse(entries, starts, starts + counts, columns, self.width)
        )

    def select_columns(self, places: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The CSR offsets, places and numbers of the entries whose column's place is 0 or more."""
        is_fit = places.shape == (self.width,) and places.dtype == torch.int32
        _require(
            self.is_sparse and is_fit and is_plain(places) and places.is_contiguous(),
            "these columns",
        )
        entries, *indices = self.held
        found = places.new_empty(self.height + 1), *places.new_empty(2, len(entries))
        compiled.select_columns(self.height, *(t.data_ptr() for t in (*indices, places, *found)))
        return found[0], found[1][: found[0][-1]], found[2][: found[0][-1]]


class Rows:
    """Some rows of a matrix. With `squares`, an entry x stands for `(x - centre)^2`."""

    def __init__(
        self,
        matrix: Matrix,
        rows: Tensor | range,
        squares: bool = False,
        centre: Tensor | None = None,
    ) -> None:
        self.matrix, self.count, self.centre = matrix, len(rows), centre
        _require(centre is None or not matrix.is_sparse, "a centre for sparse features")
        if isinstance(rows, range):
            _require(rows.step == 1 and 0 <= rows.start <= rows.stop <= matrix.height, "these rows")
            self.fields = *matrix.fields, 0, rows.start, self.count, squares
        else:
            self.held = rows.to(torch.int64, copy=True).contiguous()
            _require(
                is_plain(rows) and rows.ndim == 1 and _within(self.held, matrix.height),
                "these rows",
            )
            self.fields = *matrix.fields, self.held.data_ptr(), 0, self.count, squares


class Pairs:
    """The (output, row) pairs at which `mask` (K, m) is true, by output and then by row."""

    def __init__(self, mask: Tensor) -> None:
        _require(is_plain(mask) and mask.ndim == 2 and mask.numel() < 2**31, "these pairs")
        self.shape, (outputs, rows) = mask.shape, mask.nonzero(as_tuple=True)
        every = torch.arange(len(mask) + 1, device="cpu")
        self.starts = torch.searchsorted(outputs.contiguous(), every, out_int32=True)
        self.rows = rows.int().contiguous()

    def indices(self) -> tuple[Tensor, Tensor]:
        return torch.repeat_interleave(self.starts.diff()).long(), self.rows.long()


class Kind(enum.IntEnum):
    IDENTITY, DIAGONAL_HESSIAN, SOFTMAX_HESSIAN, LOGISTIC_LOSS, SOFTMAX_LOSS, GAMMA_LOSS = range(6)


@dataclass(frozen=True)
class Stage:
    """What turns a tile's logits into its slopes. A loss also fills the three `results`."""

    kind: Kind = Kind.IDENTITY
    scale: Tensor | None = None
    targets: Tensor | None = None
    offset: Tensor | None = None
    results: tuple[Tensor, ...] = field(default=())  # Values, slopes and curvatures.
    # Softmax's p may be given only for some pairs. The rows then start at this one of theirs.
    pairs: tuple[Pairs, int] | None = None


IDENTITY = Stage()


def sweep(
    rows: Rows | None,
    stage: Stage = IDENTITY,
    *,
    weight: Tensor | None = None,
    bias: Tensor | None = None,
    logits: Tensor | None = None,
    total: Tensor | None = None,
    bias_total: Tensor | None = None,
    moves: Sequence[Tensor] = (),
    steps: Sequence[float] = (),
) -> tuple[float, ...]:
    """`logits` (K, m) are written if there is a `weight`, and otherwise read.

    `steps` times `moves` are added to them. It returns the summed loss, and the slopes' inner
    product with each move.
    """
    like = logits if weight is None else weight
    assert like is not None
    outputs, dtype = len(like), like.dtype
    count, width = (rows.count, rows.matrix.width) if rows else (like.shape[1], 0)
    _require(takes(like) and (rows or weight is total is None), "a product without rows")
    _require(stage.scale is not None or not stage.kind, "a stage without a scale")
    _require(
        stage.targets is not None or stage.kind < Kind.SOFTMAX_HESSIAN, "a stage without targets"
    )

    _require(len(steps) <= len(moves) <= 2, "these moves")

    def packed(tensor: Tensor | None, size: int) -> int:
        if tensor is None:
            return 0
        is_fit = tensor.dtype == dtype and tensor.numel() == size and tensor.is_contiguous()
        _require(is_fit and is_plain(tensor), "this vector")
        return tensor.data_ptr()

    def array(tensor: Tensor | None, dtype: torch.dtype = dtype) -> tuple[int, ...]:
        if tensor is None:
            return _NO_ARRAY
        _require(tensor.dtype == dtype and is_readable(tensor), "this array")
        return tensor.data_ptr(), *tensor.expand(outputs, count).stride()

    values, slopes, curvatures = stage.results or (None, None, None)
    targets, listed = stage.targets, (0, 0, 0, 0)
    if stage.pairs:
        (pairs, first), targets = stage.pairs, None
        is_product = stage.kind is Kind.SOFTMAX_HESSIAN and weight is not None and total is not None
        _require(is_product and rows and rows.matrix.has_plain_rows(dtype), "this thinned product")
        _require(outputs == pairs.shape[0] and 0 <= first <= pairs.shape[1] - count, "these pairs")
        p = packed(stage.targets, len(pairs.rows))
        listed = pairs.starts.data_ptr(), pairs.rows.data_ptr(), p, first
    job = (
        *(rows.fields if rows else (0,) * 10 + (count, 0)),
        packed(rows.centre if rows else None, width),
        outputs,
        stage.kind,
        torch.get_num_threads(),
        packed(weight, outputs * width),
        packed(bias, outputs),
        *array(logits),
        *array(stage.offset),
        *array(stage.scale),
        *array(targets, torch.int64 if stage.kind is Kind.SOFTMAX_LOSS else dtype),
        *array(values),
        *array(slopes),
        *array(curvatures),
        packed(total, outputs * width),
        packed(None if total is None else bias_total, outputs),
        *(number for move in (*moves, None, None)[:2] for number in array(move)),
        *(*steps, 0.0, 0.0)[:2],
        *listed,
    )
    if not (count and outputs):
        return (0.0,) * (1 + len(moves))
    return _run(dtype, *job, 0, 0, 0, 0)[: 1 + len(moves)]


def solve_triangles(factors: Tensor, right: Tensor, transposed: bool) -> Tensor:
    """`L^-1 right`, or `L'^-1 right`, for Cholesky factors L (K, d, d) and `right` (K, d)."""
    count, size = right.shape
    _require(takes(factors) and factors.shape == (count, size, size), "these factors")
    _require(is_plain(right) and right.dtype == factors.dtype, "this vector")
    spent = right.clone(memory_format=torch.contiguous_format)
    held = factors.mT.contiguous(), spent, torch.empty_like(spent)
    options = variant(), factors.itemsize == 8, transposed, count, size
    compiled.solve_triangles(*options, torch.get_num_threads(), *(t.data_ptr() for t in held))
    return held[-1]


def _run(dtype: torch.dtype, *job: float) -> tuple[float, ...]:
    return compiled.sweep(variant(), dtype == torch.float64, _JOB.pack(*job))
