"""The optimizer's entries in a `state_dict`.

torch casts whatever is stored under a parameter to that parameter's dtype, and `torch.load` refuses
classes by default. So the run is encoded under a key of its own, and torch does not see the
parameters' states while it loads.
"""

from __future__ import annotations

import io
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ..batch.packing import States
from .groups import device_of
from .state import KEY, State, load_state, save_state


def reserve_key(groups: list[dict[str, Any]]) -> None:
    """A flattened distributed checkpoint gives back only the keys that the live groups have."""
    groups[0][KEY] = None


def add_run(state_dict: dict[str, Any], state: State) -> None:
    state_dict[KEY] = save_state(state)
    # torch.distributed.checkpoint keeps only "state" and "param_groups", and takes nested values
    # apart. It fills an empty "state" before it saves, so an empty one needs no such copy.
    if state_dict["state"]:
        file = io.BytesIO()
        torch.save(state_dict[KEY], file)
        state_dict["param_groups"][0][KEY] = file.getvalue()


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
        if run is None and copy is not None:
            run = torch.load(io.BytesIO(copy), map_location="cpu", weights_only=True)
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
    """A parameter's state with tensors of its own, on the parameter's device."""
    return {
        name: value.to(parameter.device, copy=True) if isinstance(value, Tensor) else value
        for name, value in state.items()
    }
