"""The ranks that each hold a part of the parameters, and must step as one process would."""

from __future__ import annotations

import inspect
import math
import sys
from dataclasses import dataclass, field
from typing import Any, TypeVar

import torch
import torch.distributed as dist
from torch import Tensor

from .scalars import Number
from .sharding import Sharding, has_other_ranks, is_sharded, sum_over

Item = TypeVar("Item")


def zero_group() -> Any:
    """If a `ZeroRedundancyOptimizer` is constructing the caller, its process group.

    It gives each rank's optimizer some of the parameters, and does not say that there are others.
    """
    module = sys.modules.get("torch.distributed.optim.zero_redundancy_optimizer")
    frame = inspect.currentframe() if module and has_other_ranks() else None
    while module and frame:
        if frame.f_globals is vars(module) and "self" in frame.f_locals:
            return frame.f_locals["self"].process_group
        frame = frame.f_back
    return None


@dataclass(frozen=True)
class Team:
    """Without `groups`, this process has all of the parameters, or a replica of them."""

    groups: list[Any] = field(default_factory=list)
    device: Any = None  # For the collectives.
    is_zero: bool = False  # Whether the ranks hold different parameters, and not shards of each.

    @classmethod
    def of(cls, param_groups: list[dict[str, Any]], zero: Any) -> Team:
        """It does not depend on which parameters have a gradient."""
        if not has_other_ranks():
            return ALONE
        parameters = [p for group in param_groups for p in group["params"]]
        if zero is not None:
            return cls([zero], parameters[0].device if parameters else "cpu", is_zero=True)
        sharded = [p for p in parameters if is_sharded(p)]
        if not sharded:
            return ALONE
        shardings = dict.fromkeys(map(Sharding.of, sharded))
        widest = max(shardings, key=lambda sharding: sharding.shards)
        if not all(_is_within(sharding, widest) for sharding in shardings if sharding != widest):
            raise ValueError(
                "Some parameters are sharded over one mesh dimension and others over another, and "
                "none over both, so the ranks could not agree on a rate. Apply fully_shard to the "
                "tensor-parallel layers too, or give each kind an optimizer of its own."
            )
        return cls(widest.groups, sharded[0].to_local().device)

    def share(self, sharding: Sharding) -> float:
        """One over the number of the team's ranks that hold the same part of a tensor."""
        if self.is_zero or not self.groups:
            return 1.0
        return sharding.shards / math.prod(group.size() for group in self.groups)

    def totals(self, *numbers: Number) -> tuple[Number, ...]:
        """The sums over the team. With other ranks, this waits for the device."""
        if not self.groups:
            return numbers
        options: Any = {"dtype": torch.float64, "device": self.device}
        summands = [
            n.to(**options) if isinstance(n, Tensor) else torch.full((), n, **options)
            for n in numbers
        ]
        return tuple(sum_over(self.groups, torch.stack(summands)).tolist())

    def joined(self, items: list[Item]) -> list[Item]:
        """One item for each of the team's parameters, from one for each of this rank's."""
        if not self.is_zero:
            return items
        lists: list[Any] = [None] * self.groups[0].size()
        dist.all_gather_object(lists, items, self.groups[0])
        return [item for own in lists for item in own]


def _is_within(inner: Sharding, outer: Sharding) -> bool:
    """Whether `outer` spans all the ranks that `inner` does."""
    ranks = [list(map(dist.get_process_group_ranks, s.groups)) for s in (inner, outer)]
    own, reached = dist.get_rank(), {dist.get_rank()}
    for others in ranks[1]:  # On a mesh, the steps along its dimensions add up.
        reached = {rank + other - own for rank in reached for other in others}
    return all(reached.issuperset(others) for others in ranks[0])


ALONE = Team()
