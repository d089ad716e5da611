"""The state of a run, apart from each parameter's own, and its saved form."""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace
from typing import Any

import torch
from torch import Tensor

from ..batch.step import BatchState
from ..core.records import decode, encode, saved_as
from ..core.report import Status, StepReport, without_solve
from ..method.state import Progress, RunState
from .migrations import migrated
from .objectives import Objective
from .recognition import History, Witness

KEY = "newton_cg"
FORMAT_VERSION = 9


@saved_as("state")
@dataclass(frozen=True, kw_only=True)
class State:
    """`run` is valid for the objective that the last four fields describe."""

    seed: int
    tol: float
    first_lr: float = 1.0  # The largest that the groups had at construction.
    run: RunState = field(default_factory=RunState)
    history: History = field(default_factory=History)
    report: StepReport | None = None
    batch: BatchState | None = None  # None unless the last step was a batch step.
    witness: Witness | None = None

    layout: str = ""  # The parameters' shapes and dtypes.
    fingerprint: str = ""
    decays: list[float] = field(default_factory=list)
    x: Tensor | None = None

    def for_objective(self, objective: Objective, x: Tensor, decays: list[float]) -> State:
        """This state, without whatever a change of objective or of parameters has made untrue."""
        layout = repr([(tuple(p.shape), str(p.dtype)) for p in objective.parameters.tensors])
        fingerprint, run = objective.oracle.fingerprint, self.run
        same_sum = (layout, fingerprint) == (self.layout, self.fingerprint)
        same_x = (
            self.x is not None and self.x.device == x.device and same_sum and torch.equal(self.x, x)
        )
        if not (same_sum if objective.changing else same_x):
            run = run.for_new_objective()
        elif decays != self.decays and not objective.changing:
            run = run.for_new_penalty()
        state = replace(self, run=run, batch=None, witness=None)
        return replace(state, layout=layout, fingerprint=fingerprint, decays=decays, x=x)

    def with_tol(self, tol: float) -> State:
        """A run that has ended goes on if `tol` changes."""
        if tol == self.tol:
            return self
        progress = replace(self.run[Progress], status=Status.RUNNING, idle=0)
        return replace(self, tol=tol, run=self.run.updated(progress))

    def without_iteration(self, status: Status, passes: float) -> State:
        """The state after a step that had nothing to do, or no budget for it."""
        last = self.run[Progress]
        progress = replace(last, iteration=last.iteration + 1, passes=passes, status=status)
        report = without_solve(progress.iteration, math.nan, passes, status)
        if self.report and progress.first_loss is not None:  # Else the objective is new.
            known = ("loss", "loss_is_estimate", "grad_norm", "gap")
            report = replace(report, **{name: getattr(self.report, name) for name in known})
        return replace(self, run=self.run.updated(progress), report=report)


def save_state(state: State) -> dict[str, Any]:
    return {"version": FORMAT_VERSION, "state": encode(state)}


def load_state(saved: dict[str, Any] | None, device: torch.device) -> State:
    if saved is None:
        raise ValueError(
            f"This state_dict has no {KEY!r} entry, so it is not NewtonCG's. Another optimizer's "
            "state cannot be used; load only the model and start a new NewtonCG."
        )
    try:
        version = saved["version"]
        if version > FORMAT_VERSION:
            raise ValueError(
                f"This state has format version {version}, and this torch_newton_cg reads up to "
                f"version {FORMAT_VERSION}. Upgrade torch_newton_cg."
            )
        return decode(migrated(saved["state"], version), device)
    except (KeyError, TypeError) as error:
        raise ValueError(f"The {KEY!r} entry of this state_dict is damaged: {error!r}.") from error
