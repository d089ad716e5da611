"""The optimizer's entries in a `state_dict`.

torch casts whatever is stored under a parameter to that parameter's dtype, and `torch.load` refuses
classes by default. So the run is encoded under a key of its own, and torch does not see the
parameters' states while it loads.

A batch loop's run is also in the first group, since wrappers copy only `state` and `param_groups`.
"""

from __future__ import annotations

import codecs
import io
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ..batch.direction.entries import COUNTS, States
from .groups import device_of
from .state import KEY, State, load_state, save_state


class GroupEntry(str):
    """The run in a live group. Its copies and pickles are bytes, which `torch.load` accepts.

    It is a string to programs that print or log a group's options.
    """

    state: State

    def __new__(cls, state: State) -> GroupEntry:
        entry = super().__new__(cls, "the run so far")
        entry.state = state
        return entry

    def __reduce__(self) -> tuple[Any, ...]:
        return codecs.encode, (_to_bytes(save_state(self.state)).decode("latin1"), "latin1")


def run_in(groups: list[dict[str, Any]], own: GroupEntry) -> State | None:
    """The run that a wrapper has put into the first group, in place of the optimizer's `own`."""
    found = groups[0].get(KEY) if groups else None
    if found is own or not isinstance(found, GroupEntry | bytes):
        return None
    if any(group.get(KEY) is own for group in groups):  # They have only been reordered.
        return None
    if isinstance(found, GroupEntry):
        return found.state
    return load_state(_from_bytes(found), device_of(groups))


def _to_bytes(saved: dict[str, Any]) -> bytes:
    file = io.BytesIO()
    torch.save(saved, file)
    return file.getvalue()


def _from_bytes(data: bytes) -> dict[str, Any]:
    return torch.load(io.BytesIO(data), map_location="cpu", weights_only=True)


def add_run(state_dict: dict[str, Any], state: State) -> None:
    state_dict[KEY] = save_state(state)
    # torch.distributed.checkpoint keeps only "state" and "param_groups", and takes nested values
    # apart. It fills an empty "state" before it saves, so an empty one needs no such copy.
    first, *others = state_dict["param_groups"]
    first[KEY] = _to_bytes(state_dict[KEY]) if state_dict["state"] or state.batch else None
    for group in others:
        group.pop(KEY, None)


@dataclass(frozen=True)
class Loaded:
    """A `state_dict`, taken apart. `rest` is for torch to load."""

    run: State
    states: States
    rest: dict[str, Any]

    @classmethod
    def of(cls, state_dict: dict[str, Any], groups: list[dict[str, Any]]) -> Loaded:
        saved_groups = [dict(group) for group in state_dict["param_groups"]]
        copy = saved_groups[0].pop(KEY, None)
        run = state_dict.get(KEY)
        if run is None and isinstance(copy, GroupEntry | bytes):
            run = save_state(copy.state) if isinstance(copy, GroupEntry) else _from_bytes(copy)
        # A rate that this optimizer was given still holds, unless the saved run had its own.
        for saved, group in zip(saved_groups, groups, strict=False):
            saved["rate"] = saved.get("rate") or group["rate"]
        places = (place for group in saved_groups for place in group["params"])
        parameters = (p for group in groups for p in group["params"])
        states = {
            p: copied(state_dict["state"][place], p)
            for place, p in zip(places, parameters, strict=False)  # torch checks the lengths.
            if state_dict["state"].get(place)
        }
        rest = {"state": {}, "param_groups": saved_groups}
        return cls(load_state(run, device_of(groups)), states, rest)


def copied(state: dict[str, Any], parameter: Tensor) -> dict[str, Any]:
    """A parameter's state with tensors of its own. As in Adam, the counts are on the CPU."""
    return {
        name: value.to("cpu" if name in COUNTS else parameter.device, copy=True)
        if isinstance(value, Tensor)
        else value
        for name, value in state.items()
    }
