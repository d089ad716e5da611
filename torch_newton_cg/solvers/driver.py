"""The one driver. `fit`, `fit_path`, the estimators and `NewtonCG.step` all run through it.

A solver takes steps and claims an end. Only `certify` turns a claim into a status.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Protocol

from ..core.report import Status, StepReport
from ..method.iterate import Iterate
from ..method.step import Step
from .certification import certify


class Solver(Protocol):
    """Algorithm 5.1 (`method/iteration.py`), `direct.py` or `lasso/`."""

    def iterate(self, at: Iterate) -> Step: ...


def advance(solver: Solver, at: Iterate) -> Step:
    """One iteration. This is what `NewtonCG.step` does."""
    step = solver.iterate(at)
    return certify(at, step) if step.claim else step


def solve(take_step: Callable[[], StepReport], iteration: int, last_iteration: int) -> Status:
    """Iterate until the run ends. `take_step` calls `advance`, and keeps what that returns."""
    while iteration < last_iteration:
        report = take_step()
        if report.status is not Status.RUNNING:
            return report.status
        iteration = report.iteration
    return Status.MAX_ITER
