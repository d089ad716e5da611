"""The only caller of the C code. It checks each dtype, shape and index before it passes a pointer.

`c/job.h` describes a sweep.
"""

from __future__ import annotations

import enum
import importlib
import os
import struct
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

VARIANTS = ("portable", "avx2", "avx512")
SETTING = "TORCH_NEWTON_CG_KERNELS"
FLOATS = (torch.float32, torch.float64)
_JOB = struct.Struct("46q2dq")
_NO_ARRAY = 0, 0, 0


def _load() -> Any:
    try:
        return importlib.import_module(f"{__package__}.compiled")
    except ImportError:  # It was installed without a compiler.
        return None


_compiled = _load()
#: What this machine can run, from the slowest to the fastest.
AVAILABLE = ("torch", *VARIANTS[: _compiled.VARIANTS if _compiled else 0])


def _chosen() -> str:
    """Without torch's threads, the kernels beat torch only on a few cores."""
    fastest = (
        AVAILABLE[-1]
        if _compiled and (_compiled.HAS_THREADS or torch.get_num_threads() <= 2)
        else "torch"
    )
    name = os.environ.get(SETTING, "").lower() or fastest
    if name not in AVAILABLE:
        raise ValueError(f"{SETTING} is {name!r}, but this installation can run only {AVAILABLE}.")
    return name


chosen = _chosen()


def takes(tensor: Tensor) -> bool:
    return chosen != "torch" and _is_plain(tensor) and tensor.dtype in FLOATS


def _is_plain(tensor: Tensor) -> bool:
    return (
        type(tensor) is Tensor and tensor.is_cpu and not (tensor.is_neg() or tensor.is_sparse_csr)
    )


def _require(holds: object, what: str) -> None:
    if not holds:
        raise ValueError(f"The kernels cannot take {what}.")


def _within(indices: Tensor, stop: int) -> bool:
    least, most = map(int, indices.aminmax()) if len(indices) else (0, -1)
    return least >= 0 and most < stop


class Matrix:
    """Dense features with any strides, or CSR features."""

    def __init__(self, matrix: Tensor) -> None:
        self.height, self.width = matrix.shape
        self.is_sparse = matrix.layout != torch.strided
        entries = matrix.values().contiguous() if self.is_sparse else matrix
        _require(takes(entries), "these features")
        self.held, places = [entries], [0, 0, *entries.stride()]
        if self.is_sparse:
            starts, columns = matrix.crow_indices(), matrix.col_indices()
            is_whole = starts.shape == (self.height + 1,) and columns.shape == entries.shape
            is_whole = is_whole and _within(starts, min(len(entries) + 1, 2**31))
            if not (
                is_whole and _within(columns, min(self.width, 2**31)) and (starts.diff() >= 0).all()
            ):
                raise ValueError("The sparse matrix is damaged: its indices do not fit its shape.")
            # Copies, so that nobody can change the indices once they are checked.
            self.held += [t.to(torch.int32, copy=True).contiguous() for t in (starts, columns)]
            places = [
                *(t.data_ptr() for t in self.held[1:]),
                len(entries) // max(self.height, 1),
                0,
            ]
        self.fields = entries.data_ptr(), *places, self.width, entries.dtype == torch.float64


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
                _is_plain(rows) and rows.ndim == 1 and _within(self.held, matrix.height),
                "these rows",
            )
            self.fields = *matrix.fields, self.held.data_ptr(), 0, self.count, squares


class Kind(enum.IntEnum):
    IDENTITY, DIAGONAL_HESSIAN, SOFTMAX_HESSIAN, LOGISTIC_LOSS, SOFTMAX_LOSS = range(5)


@dataclass(frozen=True)
class Stage:
    """What turns a tile's logits into its slopes. A loss also fills the three `results`."""

    kind: Kind = Kind.IDENTITY
    scale: Tensor | None = None
    targets: Tensor | None = None
    offset: Tensor | None = None
    results: tuple[Tensor, ...] = field(default=())  # Values, slopes and curvatures.
    is_thinned: bool = False  # Whether most of softmax's p is zero.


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
    _require(not stage.is_thinned or stage.kind is Kind.SOFTMAX_HESSIAN, "this stage")

    def packed(tensor: Tensor | None, size: int) -> int:
        if tensor is None:
            return 0
        is_fit = tensor.dtype == dtype and tensor.numel() == size and tensor.is_contiguous()
        _require(is_fit and _is_plain(tensor), "this vector")
        return tensor.data_ptr()

    def array(tensor: Tensor | None, dtype: torch.dtype = dtype) -> tuple[int, ...]:
        if tensor is None:
            return _NO_ARRAY
        _require(tensor.dtype == dtype and _is_plain(tensor), "this array")
        return tensor.data_ptr(), *tensor.expand(outputs, count).stride()

    values, slopes, curvatures = stage.results or (None, None, None)
    job = _JOB.pack(
        *(rows.fields if rows else (0,) * 9 + (count, 0)),
        packed(rows.centre if rows else None, width),
        outputs,
        stage.kind,
        torch.get_num_threads(),
        packed(weight, outputs * width),
        packed(bias, outputs),
        *array(logits),
        *array(stage.offset),
        *array(stage.scale),
        *array(stage.targets, torch.int64 if stage.kind is Kind.SOFTMAX_LOSS else dtype),
        *array(values),
        *array(slopes),
        *array(curvatures),
        packed(total, outputs * width),
        packed(None if total is None else bias_total, outputs),
        *(number for move in (*moves, None, None)[:2] for number in array(move)),
        *(*steps, 0.0, 0.0)[:2],
        stage.is_thinned,
    )
    if not (count and outputs):
        return (0.0,) * (1 + len(moves))
    return _compiled.sweep(VARIANTS.index(chosen), dtype == torch.float64, job)[: 1 + len(moves)]
