"""Which rows of its data set a loader covers, and in which batches."""

from __future__ import annotations

import itertools
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor
from torch.utils import data

from ..core.devices import CPU, RandomState

# A sampler that yields this many times the data set's length is taken to be endless. For a data
# set without a length, the second number stands in for it.
ENDLESS, UNKNOWN_LENGTH = 100, 10**5


@dataclass(frozen=True)
class Coverage:
    """The rows that a loader covers."""

    batch_size: int | None
    keys: Tensor | list[Any] | None = None  # In the order of reading. None is 0, 1, 2 and so on.
    weights: Tensor | None = None
    batches: Tensor | None = None  # Each row's batch, if the sampler itself forms the batches.
    is_shuffled: bool = False  # If so, the order of the keys means nothing.


def coverage(batch_sampler: Any, length: int | None) -> Coverage:
    """`drop_last` and shuffling do not affect the objective, and nor does padding for the ranks."""
    if _is_accelerate_shard(batch_sampler):
        whole = coverage(batch_sampler.batch_sampler, length)
        return _share(whole, length, batch_sampler.process_index, batch_sampler.num_processes)
    if not iterates_as(batch_sampler, data.BatchSampler):
        batches, is_shuffled = _repeatable_epoch(batch_sampler, length, batched=True)
        sizes = _indices([len(batch) for batch in batches])
        keys, numbers = _as_keys(itertools.chain(*batches)), torch.repeat_interleave(sizes)
        return Coverage(max(map(len, batches), default=1), keys, None, numbers, is_shuffled)

    sampler, size = batch_sampler.sampler, batch_sampler.batch_size
    if iterates_as(sampler, data.SequentialSampler) or iterates_as(sampler, data.RandomSampler):
        covered = len(sampler.data_source)
        return Coverage(size, None if covered == length else _indices(range(covered)))
    if iterates_as(sampler, data.WeightedRandomSampler) and sampler.replacement:
        keys = sampler.weights.cpu().nonzero().squeeze(1)
        return Coverage(size, keys, sampler.weights.cpu()[keys])
    if iterates_as(sampler, data.DistributedSampler):
        unpadded = len(range(sampler.rank, len(sampler.dataset), sampler.num_replicas))
        own = itertools.islice(sampler, unpadded)
        return Coverage(size, _indices(sorted(own)), is_shuffled=sampler.shuffle)
    if iterates_as(sampler, data.SubsetRandomSampler):
        epoch = [_key(key) for key in sampler.indices]
        is_shuffled = any(type(key) is not int for key in epoch) or epoch != sorted(epoch)
        epoch = sorted(epoch, key=lambda key: key if type(key) is int else 0)
    else:
        epoch, is_shuffled = _repeatable_epoch(sampler, length, batched=False)
    return Coverage(size, _as_keys(epoch), is_shuffled=is_shuffled)


def iterates_as(instance: Any, base: type[Any]) -> bool:
    """Whether it is a `base`, and no subclass has changed what it yields."""
    return isinstance(instance, base) and type(instance).__iter__ is base.__iter__


def is_distributed(loader: Any) -> bool:
    """Whether the loader or any sampler inside it shares the rows out among ranks."""
    return any(
        isinstance(part, data.DistributedSampler)
        or (_is_accelerate_shard(part) and part.num_processes > 1)
        for part in _nested(loader)
    )


def _nested(outer: Any) -> Iterator[Any]:
    yield outer
    for name in ("batch_sampler", "sampler"):
        if (inner := getattr(outer, name, None)) is not None and inner is not outer:
            yield from _nested(inner)


def _is_accelerate_shard(sampler: Any) -> bool:
    kind = type(sampler)
    return kind.__name__ == "BatchSamplerShard" and kind.__module__.startswith("accelerate")


def _share(whole: Coverage, length: int | None, rank: int, count: int) -> Coverage:
    """Every `count`-th batch."""
    keys = _indices(range(length or 0)) if whole.keys is None else whole.keys
    places = _indices(range(len(keys)))
    if whole.is_shuffled and isinstance(keys, Tensor) and whole.batches is None:
        keys = keys.sort().values  # Each rank may have drawn another order.
    batches = places // (whole.batch_size or 1) if whole.batches is None else whole.batches
    return restricted(replace(whole, keys=keys), places[batches % count == rank])


def restricted(covered: Coverage, places: Tensor) -> Coverage:
    keys, weights, batches = covered.keys, covered.weights, covered.batches
    if isinstance(keys, list):
        keys = [keys[place] for place in places.tolist()]
    else:
        keys = places if keys is None else keys[places]
    weights, batches = (None if t is None else t[places] for t in (weights, batches))
    return replace(covered, keys=keys, weights=weights, batches=batches)


def _repeatable_epoch(sampler: Any, length: int | None, batched: bool) -> tuple[list[Any], bool]:
    """One epoch, and whether the next has another order. Raises unless it has the same rows."""
    limit = ENDLESS * (UNKNOWN_LENGTH if length is None else length)

    def two_epochs() -> list[list[Any]]:
        return [list(itertools.islice(sampler, limit + 1)) for _ in range(2)]

    random_state = RandomState(CPU)
    try:
        epochs = two_epochs()
        if random_state.has_advanced():  # Only then, since other threads share the generator.
            torch.default_generator.manual_seed(0)  # So that a resumed fit gets the same batches.
            epochs = two_epochs()
    finally:
        random_state.restore()
    if len(epochs[0]) > limit:
        raise ValueError(
            f"The loader's {type(sampler).__name__} does not end, so it defines no finite sum. "
            "Pass a loader that covers each row once."
        )
    epochs = [[list(map(_key, item)) if batched else _key(item) for item in e] for e in epochs]
    counts = [Counter(map(repr, itertools.chain(*e) if batched else e)) for e in epochs]
    if counts[0] != counts[1]:
        raise ValueError(
            f"The loader's {type(sampler).__name__} covers other rows in each epoch, so it defines "
            "no fixed objective. Use SubsetRandomSampler to choose rows, or "
            "WeightedRandomSampler with replacement or sample_weight to weight them."
        )
    return epochs[0], epochs[0] != epochs[1]


def first_keys(batch_sampler: Any, most: int) -> list[Any]:
    return [
        _key(key) for key in itertools.islice(itertools.chain.from_iterable(batch_sampler), most)
    ]


def _key(key: Any) -> Any:
    return key.tolist() if hasattr(key, "tolist") else key


def _as_keys(keys: Iterable[Any]) -> Tensor | list[Any]:
    listed = list(keys)
    return _indices(listed) if all(type(key) is int for key in listed) else listed


def _indices(numbers: Iterable[int]) -> Tensor:
    if isinstance(numbers, range):
        return torch.arange(len(numbers), device="cpu")
    return torch.tensor(list(numbers), dtype=torch.long, device="cpu")
