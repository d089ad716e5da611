"""Arrays, sparse matrices and data frames as tensors, without a copy where that is possible."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..core.errors import NonFiniteLoss
from ..core.settings import ignoring


def as_tensors(data: Any) -> Any:
    """SciPy and torch sparse matrices become CSR. A missing value becomes NaN."""
    if isinstance(data, Mapping) and not hasattr(data, "tocsr"):  # SciPy's DOK is a dict.
        return {key: as_tensors(value) for key, value in data.items()}
    if isinstance(data, tuple):
        return tuple(map(as_tensors, data))
    # We never write to the data, and rely only on the storage format of CSR.
    with ignoring(".*(not writable|beta state|invariant checks)"):
        if isinstance(data, Tensor):
            return data.detach() if data.layout == torch.strided else data.detach().to_sparse_csr()
        return _csr(data) if hasattr(data, "tocsr") else torch.from_numpy(_array(data))


def check_complete(data: Any, is_used: Tensor | None) -> None:
    """Name the first missing value in a frame's used rows, while its column still has a name."""
    for name, column in _columns_in(data):
        missing = _missing(column) if is_used is None else _missing(column) & is_used.numpy()
        if missing.any():
            problem = f"has a missing value, or NaN, in column {name!r}. Fill it or drop that row."
            raise NonFiniteLoss(problem, int(missing.argmax()))


def _csr(data: Any) -> Tensor:
    matrix = data.tocsr()
    if not matrix.has_canonical_format:
        matrix = matrix.copy()
        matrix.sum_duplicates()
    parts = (torch.from_numpy(_array(a)) for a in (matrix.indptr, matrix.indices, matrix.data))
    offsets, columns, values = parts
    return torch.sparse_csr_tensor(offsets, columns, values, matrix.shape, device="cpu")


def _array(data: Any) -> np.ndarray:
    if _is_frame(data):
        dtypes = set(data.dtypes)
        if len(dtypes) > 1 or not all(isinstance(d, np.dtype) and d.kind in "biuf" for d in dtypes):
            return np.column_stack([_column(name, column) for name, column in _columns_in(data)])
    elif _is_column(data):
        return _column(data.name, data)
    elif np.ma.is_masked(data):
        data = data.astype(np.result_type(data, np.float32)).filled(np.nan)
    return _readable(_numbers(np.asarray(data), "one array"))


def _column(name: Any, column: Any) -> np.ndarray:
    missing = _missing(column)
    present = _numbers(np.asarray(column.to_numpy())[~missing], f"column {name!r}")
    if not missing.any():
        return _readable(present)
    values = np.full((len(missing), *present.shape[1:]), np.nan)
    values[~missing] = present
    return values


def _numbers(array: np.ndarray, name: str) -> np.ndarray:
    if array.dtype == object:  # Python's own numbers, or decimals, with None for a missing one.
        items = array.ravel().tolist()
        shapes = {np.shape(item) for item in items if isinstance(item, np.ndarray | list)}
        if array.ndim == len(shapes) == 1:  # A column of vectors, such as embeddings.
            return _numbers(np.stack(items), name)
        if not shapes and all(item is None or hasattr(item, "__float__") for item in items):
            inferred = np.array(items).reshape(array.shape)
            return inferred if inferred.dtype != object else array.astype(float)
    if array.dtype.kind not in "biuf":
        raise TypeError(
            f"The data must be numbers, but {name} has dtype {array.dtype}. Encode it, as "
            "get_dummies does for categories."
        )
    return array


def _readable(array: np.ndarray) -> np.ndarray:
    """The array itself, or a copy in a dtype and a layout that torch can compute with."""
    dtype = array.dtype.newbyteorder("=")
    if dtype.itemsize > 8 or (dtype.kind == "u" and dtype.itemsize > 1):
        dtype = np.dtype(np.int64 if dtype.kind == "u" else np.float64)
    is_regular = array.flags.aligned and all(s >= 0 == s % array.itemsize for s in array.strides)
    return array if is_regular and dtype == array.dtype else np.array(array, dtype, order="C")


def _is_frame(data: Any) -> bool:
    return hasattr(data, "columns") and hasattr(data, "to_numpy")


def _is_column(data: Any) -> bool:
    return hasattr(data, "name") and hasattr(data, "to_numpy") and not _is_frame(data)


def _columns_in(data: Any) -> Iterator[tuple[Any, Any]]:
    """The named columns of pandas or polars, in any tuple or dict of them."""
    if _is_frame(data):
        yield from data.items() if hasattr(data, "iloc") else zip(data.columns, data, strict=True)
    elif _is_column(data):
        yield data.name, data
    elif isinstance(data, Mapping | tuple) and not hasattr(data, "tocsr"):
        for item in data.values() if isinstance(data, Mapping) else data:
            yield from _columns_in(item)


def _missing(column: Any) -> np.ndarray:
    if hasattr(column, "isna"):
        return np.asarray(column.isna())
    return np.asarray((column.fill_nan(None) if column.dtype.is_float() else column).is_null())
