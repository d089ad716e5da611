"""Sorts parameters into buckets, and stacks their states."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Tensor

from .block import Workspace
from .bucket import Bucket
from .displacement import folded, signs_for
from .layout import Layout
from .sharded import like_parameter, local, padded, shard_groups

# The most numbers in a bucket of several parameters. It bounds a step's working memory. A CPU is
# fastest while a bucket fits its cache, and an accelerator with few kernels.
CPU_NUMBERS, DEVICE_NUMBERS = 2**19, 2**24

States = dict[Tensor, dict[str, Any]]
# Our entries in a parameter's state. Any other is the user's, and is left alone.
OWN_KEYS = {
    *("step", "momentum", "mean_square", "origin", "scale", "used", "norm", "edited", "remainder"),
    *("left", "right", "left_sketch", "right_sketch", "displacement"),
}


def forget(states: States) -> None:
    """Remove our entries."""
    for p, state in list(states.items()):
        _remove_own(state)
        if not state:
            del states[p]


def _remove_own(state: dict[str, Any]) -> None:
    for name in OWN_KEYS & state.keys():
        del state[name]


class Packing:
    """The buckets of the last step. They are only a cache, which `optimizer.state` can rebuild."""

    def __init__(self) -> None:
        self.buckets: list[Bucket] = []
        self.shard_groups: list[Any] = []
        self.size = 0  # The numbers in all buckets.
        self._workspace = Workspace()
        self._sources: list[tuple[Any, ...]] = []  # What the buckets were made from.

    def pack(
        self, groups: list[dict[str, Any]], states: States, takes_part: Callable[[Tensor], bool]
    ) -> None:
        members = [
            (index, p)
            for index, group in enumerate(groups)
            for p in filter(takes_part, group["params"])
        ]
        if _sources(members, states) == self._sources:
            return
        self._unpack_others({p for _, p in members}, states)
        alike = defaultdict(list)
        for index, p in members:
            alike[Layout.of(padded(p)), index, states.get(p, {}).get("step", 0)].append(p)
        self.buckets = []  # Free the old stacks one by one, as their views are replaced.
        for (layout, index, _), parameters in alike.items():
            for part in _split(parameters, layout):
                stacks = _stack(part, layout, states)
                self.buckets.append(Bucket(part, layout, index, stacks, self._workspace))
        self.buckets.sort(key=lambda bucket: -bucket.state["momentum"].numel())
        self.size = sum(p.numel() for _, p in members)
        self.shard_groups = shard_groups([p for _, p in members])
        self._sources = _sources(members, states)

    def _unpack_others(self, members: set[Tensor], states: States) -> None:
        """A parameter that sits a step out must not keep its whole old stack alive."""
        for bucket in self.buckets:
            for p in set(bucket.parameters) - members:
                state = states.get(p, {})
                state.update({name: state[name].clone() for name in bucket.state if name in state})


def _sources(members: list[tuple[int, Tensor]], states: States) -> list[tuple[Any, ...]]:
    """The buckets keep these parameters and stacks alive, so their ids and addresses stay taken."""
    return [(index, id(p), p.dtype, p.device, _place(states.get(p, {}))) for index, p in members]


def _place(state: dict[str, Any]) -> tuple[int, int] | None:
    """Loading or moving an optimizer's state replaces its tensors, or only their `.data`."""
    momentum = state.get("momentum")
    return None if momentum is None else (id(momentum), local(momentum).data_ptr())


def _split(parameters: list[Tensor], layout: Layout) -> Iterator[list[Tensor]]:
    limit = CPU_NUMBERS if layout.device.type == "cpu" else DEVICE_NUMBERS
    count = max(limit // max(padded(p).numel() for p in parameters), 1)
    return (parameters[start : start + count] for start in range(0, len(parameters), count))


def _stack(parameters: list[Tensor], layout: Layout, states: States) -> dict[str, Tensor]:
    """Stack the parameters' states, and leave views of the stacks in their place."""
    own = [_checked_state(p, layout, states.get(p, {})) for p in parameters]
    stacks = {name: torch.cat([state[name] for state in own]) for name in own[0]}
    views = {
        name: stack.split([len(state[name]) for state in own]) for name, stack in stacks.items()
    }
    for place, p in enumerate(parameters):
        tensors = {name: like_parameter(parts[place], p) for name, parts in views.items()}
        state = states.setdefault(p, {})
        step = state.get("step", 0)
        _remove_own(state)
        state.update(step=step, **tensors)
    return stacks


def _checked_state(parameter: Tensor, layout: Layout, saved: dict[str, Any]) -> dict[str, Tensor]:
    state = layout.new_state(padded(parameter))
    for name in state.keys() & saved.keys():
        found = local(saved[name])
        if found.shape != state[name].shape:
            raise ValueError(
                f"The optimizer's {name} for a parameter of shape {tuple(parameter.shape)} has "
                f"shape {tuple(found.shape)}, not {tuple(state[name].shape)}. It was saved for "
                "another model or another sharding. Start a new NewtonCG."
            )
        state[name] = found.to(state[name])
    if "displacement" in saved:
        state["origin"] = _origin_before(padded(parameter), local(saved["displacement"]), layout)
    return state


def _origin_before(weights: Tensor, sample: Tensor, layout: Layout) -> Tensor:
    """Up to format 5, the state held the displacement of evenly spaced rows instead."""
    origin = weights.detach().to(layout.state_dtype, copy=True)
    stride = min(max(math.prod(layout.shape) // 2**13, 1), 16, layout.matrix[0])
    origin[::stride] -= stride * sample
    return folded([origin], signs_for(layout.shape, like=origin))
