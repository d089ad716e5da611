"""Saved states of earlier formats, rewritten in the current one.

Version 2 added fields whose defaults are right for version 1. Version 3 splits one "memory" into a
record for each part. Version 4 added the batch step's state, which earlier runs do without.
Version 5 added fields whose defaults are right for version 4. Version 6 has a new rule for the
batch step's rate. Version 7 gives each parameter's own state new shapes, and
`batch/direction/released.py` converts it at that parameter's next step. Versions 8 and 9 added
fields whose defaults are right for the version before.
"""

from __future__ import annotations

from dataclasses import fields
from typing import Any, ClassVar

from ..batch.rate.control import RateControl
from ..batch.rate.schedule import ADAM_SIZED, Schedule
from ..batch.rate.slope_rule import SlopeRule
from ..core.records import encode
from ..tracing.task import Task

# For each record of version 3, the fields that it takes from the memory under the same name.
_MEMORY_FIELDS = {
    "progress": "iteration passes status first_loss gap gap_contraction best_loss best_gap idle",
    "last_step": "step_length step trail best_length decrement",
    "forcing": "first_grad_norm grad_norm contraction forcing",
    "sample_sizes": "gradient_size sufficient_size hessian_size curvature_ratio",
    "inverse": "inverse was_damped",
}


def migrated(state: dict[str, Any], version: int) -> dict[str, Any]:
    """`state` is in its saved form, and is left unchanged."""
    state = state if version >= 3 else _with_records(state)
    if version < 6 and state.get("batch"):
        return state | {"batch": _with_rate_control(state["batch"])}
    return state


def _with_rate_control(batch: dict[str, Any]) -> dict[str, Any]:
    """The run goes on at its rate, which `lr` goes on multiplying.

    The search begins again if it had not ended, or if the old rule had let the rate run away.
    """
    batch = dict(batch)
    rate, old = batch.pop("rate"), batch.pop("schedule")
    schedule = Schedule(
        lr=old["lr"],
        highest_lr=old["peak"],
        peak=max(old["peak"], ADAM_SIZED),
        scheduled=old["scheduled"],
    )
    value = float(rate["value"])
    # The weights are not at hand, so the ceiling comes from the rate that was found for them.
    settled = SlopeRule(
        level=value,
        first=value,
        ceiling=2 * value,
        in_layers=1.0,
        steps=float(batch["steps"]),
        noisy_steps=float(old["constant_steps"]),
    )
    rule = settled if not rate["searching"] and 1e-8 < value < 1 else None
    return batch | {"control": encode(RateControl(schedule=schedule, rule=rule))}


def _with_records(state: dict[str, Any]) -> dict[str, Any]:
    state = dict(state)
    memory = {"trail": None} | state.pop("memory")
    records = {
        name: {"class": name} | {key: memory[key] for key in keys.split()}
        for name, keys in _MEMORY_FIELDS.items()
    }
    records["inverse"]["rows_spent"] = memory["inverse_debt"]
    records["retreat"] = {"class": "retreat", "x": memory["retreat"]}
    for key, name in (("factor", "gradient_damping"), ("anchor", "anchor")):
        if key in memory["damping"]:
            records["damping"] = memory["damping"] | {"class": name}
    return state | {"run": {"class": "run", "records": list(records.values())}}


class Released:
    """Stands in for an internal class of release f1a2604 while one of its pickles loads."""

    saved_name: ClassVar[str | None] = None  # The class's name in format 2, if it had one.


def upgraded_optimizer(pickled: dict[str, Any]) -> dict[str, Any]:
    """Release f1a2604 pickled its state as objects. Later ones pickle the saved form."""
    if not isinstance(pickled.get("_state"), Released):
        return pickled
    return pickled | {"_state": {"version": 2, "state": _format_2(pickled["_state"])}}


def upgraded_problem(pickled: dict[str, Any]) -> dict[str, Any]:
    """Release f1a2604 pickled a `FiniteSum` with its caches."""
    if "_prepared" not in pickled:
        return pickled
    state = dict(pickled, _path=None)
    task = vars(pickled["_task"])
    state["_task"] = {item.name: task.get(item.name) for item in fields(Task)}
    prepared, state["_may_tune"] = state.pop("_prepared"), state.pop("_tuned")
    state["_is_tuned"] = prepared and hasattr(prepared[1], "head")
    return state


def _format_2(value: Any) -> Any:
    if isinstance(value, Released):
        return {"class": value.saved_name} | _format_2(vars(value))
    if isinstance(value, dict):
        return {key: _format_2(item) for key, item in value.items()}
    return list(map(_format_2, value)) if isinstance(value, list) else encode(value)
