"""Which rows of its data set a loader covers."""

from __future__ import annotations

import itertools
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from torch.utils import data

# A sampler that yields this many times the data set's length is taken to be endless.
ENDLESS = 100


@dataclass(frozen=True)
class Coverage:
    """The rows that a loader covers: sorted `indices` (None for all), and their `weights`."""

    batch_size: int | None
    indices: Tensor | None = None
    weights: Tensor | None = None


def coverage(loader: data.DataLoader[Any]) -> Coverage:
    """Find the loader's rows. `drop_last` and shuffling do not affect the objective."""
    batch_sampler: Any = loader.batch_sampler
    length = len(loader.dataset)  # type: ignore[arg-type]
    if type(batch_sampler) is not data.BatchSampler:
        batches = _one_epoch(batch_sampler, length)
        largest = max(map(len, batches), default=1)
        return Coverage(
            largest, _indices_if_repeatable(itertools.chain(*batches), batch_sampler, length, True)
        )

    sampler: Any = batch_sampler.sampler
    batch_size = batch_sampler.batch_size
    if type(sampler) in (data.SequentialSampler, data.RandomSampler):
        covered = len(sampler.data_source)
        return Coverage(batch_size, None if covered == length else torch.arange(covered))
    if isinstance(sampler, data.WeightedRandomSampler):
        indices = sampler.weights.nonzero().squeeze(1)
        return Coverage(batch_size, indices, sampler.weights[indices])
    if isinstance(sampler, data.DistributedSampler):
        # It pads the last round with repeats, which would count twice.
        unpadded = len(range(sampler.rank, length, sampler.num_replicas))
        return Coverage(batch_size, _sorted(itertools.islice(sampler, unpadded)))
    return Coverage(
        batch_size, _indices_if_repeatable(_one_epoch(sampler, length), sampler, length, False)
    )


def _one_epoch(sampler: Iterable[Any], length: int) -> list[Any]:
    with torch.random.fork_rng(devices=[]):
        epoch = list(itertools.islice(sampler, ENDLESS * length + 1))
    if len(epoch) > ENDLESS * length:
        raise ValueError(
            f"The loader's {type(sampler).__name__} does not end, so it defines no finite sum. "
            "Pass a loader that covers each row once."
        )
    return epoch


def _indices_if_repeatable(
    first: Iterable[int], sampler: Iterable[Any], length: int, batched: bool
) -> Tensor:
    """The sorted indices. Raises unless a second epoch covers the same ones."""
    with torch.random.fork_rng(devices=[]):
        torch.rand(1)  # Otherwise the second epoch would repeat the first one's draws.
        epoch = _one_epoch(sampler, length)
    indices = _sorted(first)
    if not torch.equal(indices, _sorted(itertools.chain(*epoch) if batched else epoch)):
        raise ValueError(
            f"The loader's {type(sampler).__name__} covers other rows in each epoch, so it defines "
            "no fixed objective. Use SubsetRandomSampler to choose rows, or "
            "WeightedRandomSampler or sample_weight to weight them."
        )
    return indices


def _sorted(indices: Iterable[int]) -> Tensor:
    return torch.tensor(sorted(map(int, indices)), dtype=torch.long)
