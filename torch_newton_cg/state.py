"""The optimizer's state, and its saved form: plain containers, numbers, strings and tensors.

torch casts whatever is stored under a parameter, and `torch.load` refuses classes by default, so
all of it is encoded under one top-level key of the `state_dict`.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, field, fields, replace
from typing import Any

import torch
from torch import Tensor

from .method.memory import Memory
from .method.report import Status, StepReport, without_solve
from .method.trail import Leg, Trail
from .objectives import History, Objective
from .preconditioners.blocks import BlockInverse
from .preconditioners.dense import DenseInverse
from .preconditioners.diagonal import DiagonalInverse
from .preconditioners.kronecker import KroneckerInverse
from .preconditioners.running import RunningInverse

KEY = "newton_cg"
# Version 2 added the trail and the whiteners. Their defaults are right for a state of version 1.
FORMAT_VERSION = 2


@dataclass(frozen=True, kw_only=True)
class State:
    """The memory is valid for the objective that the last four fields describe."""

    seed: int
    tol: float
    memory: Memory = field(default_factory=Memory)
    history: History = field(default_factory=History)
    report: StepReport | None = None

    layout: str = ""  # The parameters' shapes and dtypes.
    fingerprint: str = ""
    decays: list[float] = field(default_factory=list)
    x: Tensor | None = None

    def facing(self, objective: Objective, x: Tensor, decays: list[float]) -> State:
        """This state, less whatever a change of objective or of parameters has made untrue."""
        layout = repr([(tuple(p.shape), str(p.dtype)) for p in objective.parameters.tensors])
        fingerprint, memory = objective.oracle.fingerprint, self.memory
        same_sum = (layout, fingerprint) == (self.layout, self.fingerprint)
        same_x = (
            self.x is not None and self.x.device == x.device and same_sum and torch.equal(self.x, x)
        )
        if not (same_sum if objective.changing else same_x):
            memory = Memory(iteration=memory.iteration, passes=memory.passes)
        elif decays != self.decays and not objective.changing:
            memory = memory.for_new_penalty()
        return replace(
            self, memory=memory, layout=layout, fingerprint=fingerprint, decays=decays, x=x
        )

    def idle(self, status: Status, passes: float) -> State:
        """The state after a step that did no iteration."""
        memory = replace(
            self.memory, iteration=self.memory.iteration + 1, passes=passes, status=status
        )
        report = without_solve(memory.iteration, math.nan, passes, status)
        if (last := self.report) and memory.first_loss is not None:  # Else the objective is new.
            known = ("loss", "loss_is_estimate", "grad_norm", "gap")
            report = replace(report, **{name: getattr(last, name) for name in known})
        return replace(self, memory=memory, report=report)


# These names are part of the format.
CLASSES: dict[str, Any] = {
    "state": State,
    "memory": Memory,
    "trail": Trail,
    "leg": Leg,
    "history": History,
    "report": StepReport,
    "blocks": BlockInverse,
    "dense": DenseInverse,
    "diagonal": DiagonalInverse,
    "kronecker": KroneckerInverse,
    "running": RunningInverse,
}
NAMES = {cls: name for name, cls in CLASSES.items()}


def encode(value: Any) -> Any:
    """A preconditioner of the user's own is left out, and will be built again."""
    if type(value) in NAMES:
        entries = {item.name: encode(getattr(value, item.name)) for item in fields(value)}
        return {"class": NAMES[type(value)], **entries}
    if isinstance(value, Status):
        return {"class": "status", "name": value.name}
    if isinstance(value, dict):
        return {"class": "dict", **{key: encode(item) for key, item in value.items()}}
    if isinstance(value, list):
        return list(map(encode, value))
    if hasattr(value, "item") and not isinstance(value, Tensor):  # A NumPy scalar.
        return value.item()
    return value if isinstance(value, Tensor | bool | int | float | str) else None


def decode(value: Any, device: torch.device) -> Any:
    if isinstance(value, dict):
        entries = {key: decode(item, device) for key, item in value.items() if key != "class"}
        return (
            Status[value["name"]]
            if value["class"] == "status"
            else (CLASSES | {"dict": dict})[value["class"]](**entries)
        )
    if isinstance(value, list):
        return [decode(item, device) for item in value]
    if isinstance(value, Tensor) and not (device.type == "mps" and value.dtype == torch.float64):
        return value.to(device)
    return value


def save_state(state: State) -> dict[str, Any]:
    return {"version": FORMAT_VERSION, "state": encode(state)}


def load_state(state_dict: dict[str, Any], device: torch.device) -> State:
    if KEY not in state_dict:
        raise ValueError(
            f"This state_dict has no {KEY!r} entry, so it is not NewtonCG's. Another optimizer's "
            "state cannot be used; load only the model and start a new NewtonCG."
        )
    try:
        version = state_dict[KEY]["version"]
        if version > FORMAT_VERSION:
            raise ValueError(
                f"This state has format version {version}, and this torch_newton_cg reads up to "
                f"version {FORMAT_VERSION}. Upgrade torch_newton_cg."
            )
        return decode(state_dict[KEY]["state"], device)
    except (KeyError, TypeError) as error:
        raise ValueError(f"The {KEY!r} entry of this state_dict is damaged: {error!r}.") from error
