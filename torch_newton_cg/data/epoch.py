"""A loader that we cannot read by row number: one epoch of its batches, as they come."""

from __future__ import annotations

import warnings
from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor
from torch.utils.data import DataLoader, IterableDataset

from .batch import Batch, checksum
from .rows import BatchRows
from .samplers import first_keys


def read_once(loader: Iterable[Any], memory_budget: int, needs_order: bool) -> BatchRows:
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
    return BatchRows(_counted(batches, getattr(loader, "batch_size", None)))


def _counted(batches: list[Batch], batch_size: int | None) -> list[Batch]:
    """A target of time by rows shows in the loader's batch size on its second axis."""
    shapes = [batch.target.shape for batch in batches if isinstance(batch.target, Tensor)]
    if not shapes or len(shapes) < len(batches) or any(len(shape) < 2 for shape in shapes):
        return batches
    on_first, on_second = (all(s[axis] == batch_size for s in shapes[:-1]) for axis in (0, 1))
    if on_first or not on_second or all(shape[1] == batch_size for shape in shapes):
        return batches
    return [replace(batch, size=shape[1]) for batch, shape in zip(batches, shapes, strict=True)]


def sampled_keys(loader: Any, rows: int) -> Tensor | None:
    """The indices of the rows that were read once, if the loader's sampler tells them."""
    sampler = loader.batch_sampler if isinstance(loader, DataLoader) else None
    if sampler is None or isinstance(loader.dataset, IterableDataset):
        return None
    with torch.random.fork_rng(devices=[]):
        first, second = (first_keys(sampler, rows + 1) for _ in range(2))
    if len(first) == rows and sorted(map(repr, first)) != sorted(map(repr, second)):
        warnings.warn(
            "This loader has its own __iter__, and draws other rows in each epoch. The objective "
            "is the mean over one epoch. A plain DataLoader gives the mean over all rows.",
            stacklevel=2,
        )
    is_fixed = len(first) == rows and first == second and all(type(key) is int for key in first)
    return torch.tensor(first, dtype=torch.long, device="cpu") if is_fixed else None


def _checksum(batch: Batch) -> int:
    return checksum((batch.inputs, batch.target))
