"""Rows from whatever the user passes as `data`, each with its own weight."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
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
from .batch import Batch, checksum
from .loaders import LoaderRows
from .rows import BatchRows, Rows, TensorRows
from .samplers import Coverage, coverage, iterates_as

# The batch size for an iterable data set that comes without a loader.
ITERABLE_BATCH = 256


@dataclass(frozen=True)
class Source:
    """Rows of weight zero are left out, so that not even a NaN in them has any effect."""

    rows: Rows
    weights: Tensor | None
    places: Tensor | None  # Each row's place among all those given, if some were left out.
    given: int
    offsets: Tensor | None


def read_source(data: Any, sample_weight: Any, memory_budget: int, offset: Any = None) -> Source:
    if isinstance(data, IterableDataset):
        data = DataLoader(data, batch_size=ITERABLE_BATCH)
    if isinstance(data, list) and len(data) == 2 and all(hasattr(d, "shape") for d in data):
        data = tuple(data)  # Any other list is a data set of rows.
    rows, covered = _rows(data, memory_budget, needs_order=not (sample_weight is offset is None))
    given, weights, places = len(rows), covered.weights, None
    if sample_weight is not None:
        own = _matched("sample_weight", _checked_weights(sample_weight), data, covered, given)
        weights = own if weights is None else weights * own
    check_complete(data, None if weights is None else weights > 0)
    offsets = None
    if offset is not None:
        offsets = _matched("offset", _numbers(offset), data, covered, given)
        _check_offsets(offsets, weights)
    if weights is not None and not weights.all():
        places = weights.nonzero()[:, 0]
        rows, weights = rows.only(places), weights[places]
        offsets = None if offsets is None else offsets[places]
    return Source(rows, weights, places, given, offsets)


def _rows(data: Any, memory_budget: int, needs_order: bool) -> tuple[Rows, Coverage]:
    if isinstance(data, Mapping | tuple):
        return TensorRows(Batch.parse(as_tensors(data))), Coverage(None)
    if isinstance(data, DataLoader):
        loader, batch_sampler = data, _batch_sampler(data)
        if batch_sampler is None:
            return _read_once(loader, memory_budget, needs_order), Coverage(None)
        covered = coverage(batch_sampler, _length(loader))
    elif hasattr(data, "__getitem__") and hasattr(data, "__len__") and not _is_array(data):
        loader, covered = DataLoader(data), Coverage(None)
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


def _read_once(loader: Iterable[Any], memory_budget: int, needs_order: bool) -> BatchRows:
    batches, held = [], 0
    with torch.random.fork_rng(devices=[]):
        for collated in loader:
            # A copy, since a loader may fill the same buffers again.
            batches.append(Batch.parse(collated).map(Tensor.clone))
            held += batches[-1].nbytes
            if held > memory_budget:
                raise ValueError(
                    "This loader cannot be read by row number, so it must be held in memory, but "
                    f"it exceeds memory_budget ({memory_budget:,} bytes) or never ends. Raise the "
                    "budget, or use a plain DataLoader on a data set with __getitem__."
                )
        # A stream that can be read only once has no second epoch.
        again = [_checksum(Batch.parse(collated)) for collated in loader] if needs_order else []
    if any(batch.size == 0 for batch in batches):
        raise ValueError("The loader yields single rows and not batches. Give it a batch_size.")
    if again and again != list(map(_checksum, batches)):
        raise ValueError(
            "This loader yields other batches in each epoch, so sample_weight or offset cannot be "
            "matched to its rows. Turn off its shuffling."
        )
    return BatchRows(batches)


def _checksum(batch: Batch) -> int:
    return checksum((batch.inputs, batch.target))


def _numbers(given: Any) -> Tensor:
    numbers = as_tensors(list(given) if isinstance(given, tuple) else given)
    return numbers.cpu().to(torch.float64, copy=True)


def _check_offsets(offsets: Tensor, weights: Tensor | None) -> None:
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
