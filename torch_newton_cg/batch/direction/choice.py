"""Which code updates which parameters."""

from __future__ import annotations

import functools
from collections import defaultdict
from collections.abc import Callable, Iterator

from ..team import Team
from .copies import OnCopies, needs_copies
from .fused import Fused, can_fuse
from .protocol import Updater
from .reference import Reference
from .slot import Slot
from .sparse import SparseRows

# The most numbers that are copied at once. It bounds a step's working memory. A CPU is fastest
# while they fit its cache, and an accelerator with few kernels.
CPU_NUMBERS, DEVICE_NUMBERS = 2**19, 2**24


def updaters_for(slots: list[Slot], team: Team) -> list[Updater]:
    """The slots are of one group. The result's order is the same on all ranks."""
    updaters: list[Updater] = []
    alike = defaultdict(list)
    for slot in slots:
        weights = slot.weights
        if slot.gradient.is_sparse:
            updaters.append(SparseRows(slot, team))
        else:
            kind = can_fuse(slot), needs_copies(slot), weights.dtype, weights.device, slot.sharding
            alike[kind].append(slot)
    for (fuses, copies, *_), own in alike.items():
        make: Callable[[list[Slot]], Updater] = functools.partial(
            Fused if fuses else Reference, team=team
        )
        if copies:
            updaters += (OnCopies(chunk, make) for chunk in _chunks(own))
        else:
            updaters += map(make, [own] if fuses else _chunks(own))
    return updaters


def _chunks(slots: list[Slot]) -> Iterator[list[Slot]]:
    """Equal shapes stay together."""
    limit = CPU_NUMBERS if slots[0].weights.is_cpu else DEVICE_NUMBERS
    chunk: list[Slot] = []
    size = 0.0
    for slot in sorted(slots, key=lambda slot: slot.layout.shape):
        own = slot.layout.size / slot.sharding.shards
        if chunk and size + own > limit:
            yield chunk
            chunk, size = [], 0.0
        chunk.append(slot)
        size += own
    yield chunk
