"""Rows from whatever the user passes as `data`."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import torch
from torch import Tensor
from torch.utils.data import DataLoader, IterableDataset, Subset, TensorDataset, default_collate

from .batch import Batch
from .rows import BatchRows, Rows, TensorRows, as_tensors
from .samplers import Coverage, coverage

# The batch size for an iterable data set that comes without a loader.
ITERABLE_BATCH = 256


def as_rows(data: Any, memory_budget: int) -> tuple[Rows, Tensor | None]:
    """The rows, and their weights if a sampler gives them any."""
    if isinstance(data, Mapping) or (isinstance(data, tuple | list) and _holds_columns(data)):
        columns = data if isinstance(data, Mapping) else tuple(data)
        return TensorRows(Batch.parse(as_tensors(columns))), None
    if isinstance(data, IterableDataset):
        data = DataLoader(data, batch_size=ITERABLE_BATCH)
    if isinstance(data, DataLoader):
        if isinstance(data.dataset, IterableDataset) or data.batch_sampler is None:
            return _read_once(data, memory_budget), None
        loader, covered = data, coverage(data)
    elif hasattr(data, "__getitem__") and hasattr(data, "__len__") and not hasattr(data, "ndim"):
        loader, covered = DataLoader(data), Coverage(batch_size=None)
    else:
        raise TypeError(
            f"data must be a DataLoader, a Dataset or a tuple (X, y), not a {type(data).__name__}."
        )
    rows = _as_tensor_rows(loader, covered) or LoaderRows(loader, covered, memory_budget)
    return rows, covered.weights


def _holds_columns(data: tuple[Any, ...] | list[Any]) -> bool:
    """A list is `[X, y]` if it holds arrays, and a data set if it holds rows."""
    return isinstance(data, tuple) or (len(data) == 2 and all(hasattr(d, "ndim") for d in data))


def _as_tensor_rows(loader: DataLoader[Any], covered: Coverage) -> TensorRows | None:
    """Use the tensors of a plain `TensorDataset` directly, instead of indexing it row by row."""
    dataset, indices = loader.dataset, covered.indices
    while type(dataset) is Subset:
        outer = torch.as_tensor(dataset.indices, dtype=torch.long)
        dataset, indices = dataset.dataset, outer if indices is None else outer[indices]
    if type(dataset) is not TensorDataset or loader.collate_fn is not default_collate:
        return None
    if indices is not None:
        indices = torch.where(indices < 0, indices + len(dataset), indices)
    return TensorRows(Batch.parse(as_tensors(dataset.tensors)), covered.batch_size, indices)


def _read_once(loader: Iterable[Any], memory_budget: int) -> BatchRows:
    batches, held = [], 0
    with torch.random.fork_rng(devices=[]):
        for collated in loader:
            batches.append(Batch.parse(collated))
            held += batches[-1].nbytes
            if held > memory_budget:
                raise ValueError(
                    "This loader cannot be read by row number, so it must be held in memory, but "
                    f"it exceeds memory_budget ({memory_budget:,} bytes) or never ends. Raise the "
                    "budget, or use a data set with __getitem__ and __len__."
                )
    if any(batch.size == 0 for batch in batches):
        raise ValueError("The loader yields single rows and not batches. Give it a batch_size.")
    return BatchRows(batches)


class LoaderRows:
    """Rows of a map-style data set, read with the loader's `collate_fn` and its workers.

    The workers start once. A full pass is cached if it fits the memory budget, which also freezes
    any random augmentation.
    """

    def __init__(self, loader: DataLoader[Any], covered: Coverage, memory_budget: int) -> None:
        self.batch_size, self.memory_budget = covered.batch_size, memory_budget
        self.indices = covered.indices
        self.length = len(loader.dataset if self.indices is None else self.indices)  # type: ignore[arg-type]
        self.kept: list[Batch] | None = None
        self.plan: list[list[int]] = []  # The batch sampler, rewritten for each read.
        self.loader = DataLoader(
            loader.dataset,
            batch_sampler=self.plan,
            collate_fn=loader.collate_fn,
            num_workers=loader.num_workers,
            persistent_workers=loader.num_workers > 0,
            prefetch_factor=loader.prefetch_factor,
            worker_init_fn=loader.worker_init_fn,
            multiprocessing_context=loader.multiprocessing_context,
            pin_memory=loader.pin_memory,
            timeout=loader.timeout,
            generator=torch.Generator().manual_seed(0),
        )

    def __len__(self) -> int:
        return self.length

    def read(self, rows: Tensor | None, batch_size: int) -> Iterator[Batch]:
        if rows is not None:
            yield from self.stream(rows, batch_size)
        elif self.kept is not None and self.kept[0].size == min(batch_size, self.length):
            yield from self.kept
        else:
            kept: list[Batch] = []
            held = 0
            for batch in self.stream(None, batch_size):
                held += batch.nbytes
                if held / (len(kept) + 1) * self.length / batch_size <= self.memory_budget:
                    kept.append(batch)
                else:
                    kept.clear()
                yield batch
            if kept and sum(batch.size for batch in kept) == self.length:
                self.kept = kept

    def stream(self, rows: Tensor | None, batch_size: int) -> Iterator[Batch]:
        """Read without caching."""
        rows = torch.arange(self.length) if rows is None else rows
        indices = rows if self.indices is None else self.indices[rows]
        plan = [chunk.tolist() for chunk in indices.split(batch_size) if len(chunk)]
        self.plan[:] = plan
        for chunk, collated in zip(plan, self.loader, strict=True):
            yield Batch.parse(collated, len(chunk))
