"""Rows from whatever the user passes as `data`, each with its own weight."""

from __future__ import annotations

import contextlib
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from torch.utils.data import (
    BatchSampler,
    DataLoader,
    IterableDataset,
    Subset,
    TensorDataset,
    default_collate,
)

from .arrays import as_tensors, check_complete
from .batch import Batch, tensors_in
from .epoch import read_once, sampled_keys
from .loaders import LoaderRows
from .rows import Rows, TensorRows
from .samplers import Coverage, coverage, iterates_as

# The batch size for an iterable data set that comes without a loader.
ITERABLE_BATCH = 256


@dataclass(frozen=True)
class Source:
    """Rows of weight zero are left out, so that not even a NaN in them has any effect."""

    rows: Rows
    weights: Tensor | None
    places: Tensor | None  # Each row's number as the user knows it, if that differs.
    given: int
    offsets: Tensor | None
    labels: int  # The length of an array that has an entry for each of those numbers.


def read_source(data: Any, sample_weight: Any, memory_budget: int, offset: Any = None) -> Source:
    if isinstance(data, IterableDataset):
        data = DataLoader(data, batch_size=ITERABLE_BATCH)
    if isinstance(data, list) and len(data) == 2 and all(hasattr(d, "shape") for d in data):
        data = tuple(data)  # Any other list is a data set of rows.
    rows, covered = _rows(data, memory_budget, needs_order=not (sample_weight is offset is None))
    given, weights = len(rows), covered.weights
    places = covered.keys if isinstance(covered.keys, Tensor) else None
    labels = given if places is None else _length(data) or given
    if sample_weight is not None:
        own = _matched("sample_weight", _checked_weights(sample_weight), data, covered, given)
        weights = own if weights is None else weights * own
    check_complete(data, None if weights is None else weights > 0)
    offsets = None
    if offset is not None:
        offsets = _matched("offset", _numbers(offset), data, covered, given)
        check_offsets(offsets, weights)
    if weights is not None and not weights.all():
        kept = weights.nonzero()[:, 0]
        rows, weights = rows.only(kept), weights[kept]
        offsets = None if offsets is None else offsets[kept]
        places = kept if places is None else places[kept]
    if not (weights is offsets is None) and isinstance(rows, LoaderRows) and not rows.keeps_order():
        raise ValueError(
            "The loader's collate_fn reorders the rows, or puts time on the target's first axis, "
            "so weights or offsets cannot be matched to them. Keep the rows first and in order, "
            "as with batch_first=True and enforce_sorted=False."
        )
    return Source(rows, weights, places, given, offsets, labels)


@contextlib.contextmanager
def explaining_lists(*given: Any) -> Iterator[None]:
    """A list of batches looks like one of sequences, and shows only in an error of shapes."""
    try:
        yield
    except (RuntimeError, ValueError) as error:
        firsts = (data[0] for data in given if isinstance(data, list) and data)
        lengths = ([t.shape[:1] for t in tensors_in(first)] for first in firsts)
        if any(len(own) > 1 and own[0] and len(set(own)) == 1 for own in lengths):
            error.args = (
                f"{error}\nA list is read as rows. If it holds batches, pass iter(list).",
            )
        raise


def _rows(data: Any, memory_budget: int, needs_order: bool) -> tuple[Rows, Coverage]:
    if isinstance(data, Mapping | tuple):
        return TensorRows(Batch.parse(as_tensors(data))), Coverage(None)
    is_map_style = hasattr(data, "__getitem__") and hasattr(data, "__len__")
    if isinstance(data, DataLoader) and (batch_sampler := _batch_sampler(data)) is not None:
        loader, covered = data, coverage(batch_sampler, _length(data))
    elif is_map_style and not _is_array(data):
        loader, covered = DataLoader(data), Coverage(None)
    elif isinstance(data, Iterable) and not _is_array(data):
        rows = read_once(data, memory_budget, needs_order)
        return rows, Coverage(None, sampled_keys(data, len(rows)))
    else:
        raise TypeError(
            f"data must be a DataLoader, a Dataset or a tuple (X, y), not a {type(data).__name__}."
        )
    return _as_tensor_rows(loader, covered) or LoaderRows(loader, covered, memory_budget), covered


def _is_array(data: Any) -> bool:
    return hasattr(data, "ndim") or hasattr(data, "to_numpy")


def _length(loader: DataLoader[Any]) -> int | None:
    dataset: Any = loader.dataset
    return len(dataset) if hasattr(dataset, "__len__") else None


def _batch_sampler(loader: Any) -> Any:
    """What forms the loader's batches. None unless a plain DataLoader could do all that it does."""
    kind = type(loader)
    # Accelerate's loader only moves the batches to the device.
    is_accelerate = kind.__name__ == "DataLoaderShard" and kind.__module__.startswith("accelerate")
    is_known = iterates_as(loader, DataLoader) or (is_accelerate and not loader.skip_batches)
    if not is_known or isinstance(loader.dataset, IterableDataset):
        return None
    if loader.batch_sampler is None:  # The data set may take a whole list of keys at once.
        return loader.sampler if isinstance(loader.sampler, BatchSampler) else None
    return loader.batch_sampler


def _as_tensor_rows(loader: DataLoader[Any], covered: Coverage) -> TensorRows | None:
    """Use the tensors of a plain `TensorDataset` directly, instead of indexing it row by row."""
    dataset, keys = loader.dataset, covered.keys
    if isinstance(keys, list) or covered.batches is not None:
        return None
    while type(dataset) is Subset:
        outer = torch.as_tensor(dataset.indices, device="cpu").long()
        dataset, keys = dataset.dataset, outer if keys is None else outer[keys]
    if type(dataset) is not TensorDataset or loader.collate_fn is not default_collate:
        return None
    if keys is not None:
        keys = torch.where(keys < 0, keys + len(dataset), keys)
    return TensorRows(Batch.parse(as_tensors(dataset.tensors)), covered.batch_size, keys)


def _numbers(given: Any) -> Tensor:
    numbers = as_tensors(list(given) if isinstance(given, tuple) else given)
    return numbers.cpu().to(torch.float64, copy=True)


def check_offsets(offsets: Tensor, weights: Tensor | None) -> None:
    wrong = ~offsets.isfinite().reshape(len(offsets), offsets.shape[1:].numel()).all(1)
    wrong = wrong if weights is None else wrong & (weights > 0)
    if wrong.any():
        row = int(wrong.nonzero()[0])
        raise ValueError(
            f"offset must be finite, but row {row} has {offsets[row].tolist()}. Drop a row with no "
            "exposure, or give it the weight 0."
        )


def _checked_weights(sample_weight: Any) -> Tensor:
    weights = _numbers(sample_weight)
    wrong = ~(weights.isfinite() & (weights >= 0)).flatten()
    if wrong.any():
        row = int(wrong.nonzero()[0])
        raise ValueError(
            "sample_weight must be finite and not negative, but row "
            f"{row} has {weights.flatten()[row]}."
        )
    return weights


def _matched(name: str, values: Tensor, data: Any, covered: Coverage, rows: int) -> Tensor:
    """Values belong to the data set's indices, or else to the rows in the loader's order."""
    keys, shape = covered.keys, values.shape[:1] if name == "offset" else values.shape
    is_by_index = isinstance(keys, Tensor) and shape == (_length(data),)
    if isinstance(keys, Tensor) and is_by_index and (keys < len(values)).all():
        return values[keys]
    if shape != (rows,):
        raise ValueError(
            f"{name} must hold one number for each of the {rows} rows, but has shape "
            f"{tuple(values.shape)}."
        )
    if covered.is_shuffled:
        raise ValueError(
            f"The loader shuffles a part of its data set, so {name} cannot be matched to its "
            "rows. Give one for each index of the whole data set, or use a Subset."
        )
    return values
