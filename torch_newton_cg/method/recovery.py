"""Leaving a point that turns out to be of no use: a step's end, or the start itself."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ..core.protocols import Gradient
from ..core.records import saved_as
from ..core.report import Status, without_solve
from ..core.vectors import norm
from .abilities import SingleLayer
from .iterate import Iterate
from .numerics.draws import uniform_sample
from .parts.line_search import Trial
from .state import LastStep, PartState, Progress, RunState, SampleSizes
from .step import Step

HUGE = math.sqrt(torch.finfo(torch.float32).max)  # A larger number's square may overflow.


@saved_as("retreat")
@dataclass(frozen=True)
class Retreat(PartState):
    x: Tensor | None = None  # The point before the first step that was tested only on a sample.

    def after(self, at: Iterate, gradient: Gradient, trial: Trial) -> Retreat:
        if trial.exact or gradient.size == at.size:
            return Retreat()
        return Retreat(at.x) if self.x is None else self

    def is_needed(self, at: Iterate, gradient: Gradient) -> bool:
        """Whether the loss has doubled since the start of the run, or has overflowed."""
        first = at.progress.first_loss
        if self.x is None or first is None:
            return False
        return not (gradient.loss <= first + abs(first) and math.isfinite(norm(gradient.value)))

    def step(self, at: Iterate, gradient: Gradient) -> Step:
        """Go back to `x`, and start again with all rows in the gradient."""
        last = at.progress
        assert self.x is not None
        assert last.first_loss is not None
        progress = Progress(iteration=last.iteration + 1, passes=at.passes)
        report = without_solve(progress.iteration, last.first_loss, at.passes, Status.RUNNING)
        report = replace(report, accepted=True, gradient_sample_size=gradient.size)
        state = RunState([progress, SampleSizes(gradient_size=at.size)])
        return Step(self.x, gradient.loss, state, report)


def halfway_back(at: Iterate, gradient: Gradient) -> Step | None:
    """Undo half of the last step if the gradient has overflowed at its end, as a sigmoid's can."""
    last = at.state[LastStep]
    if last.step is None or not math.isfinite(gradient.loss):
        return None
    if math.isfinite(norm(gradient.value)) or torch.equal(x := at.x - last.step / 2, at.x):
        return None
    progress = replace(at.progress, iteration=at.progress.iteration + 1, passes=at.passes)
    report = without_solve(progress.iteration, gradient.loss, at.passes, Status.RUNNING)
    state = at.state.updated(progress).updated(LastStep(step=last.step / 2, best_length=0.0))
    return Step(
        at.settled(x, was_tried=False), gradient.loss, state, replace(report, accepted=True)
    )


def fresh_start(at: Iterate, gradient: Gradient) -> Step | None:
    """Begin a single layer again with zero weights, if the run starts far worse than those.

    With saturated logits, Newton steps are poor. The paper's method gets this only on an overflow.
    """
    is_huge = not (gradient.loss < HUGE and norm(gradient.value) < HUGE)
    is_start = at.progress.first_loss is None and at.rescues and at.max_step >= 1 and at.x.any()
    if not (isinstance(at.point, SingleLayer) and (is_huge or is_start)):
        return None
    if at.penalty.moves is not None or not at.max_step or not at.x.isfinite().all():
        return None
    sample = at.all_rows if is_huge else uniform_sample(gradient.size, at.size, at.rng)
    x, loss = at.point.sound_start(sample, at.penalty)
    loss += at.penalty.value(x)
    needed = gradient.loss - (0 if is_huge else abs(gradient.loss) / 2)
    if not math.isfinite(loss) or loss >= needed or torch.equal(x, at.x):
        return None
    progress = Progress(iteration=at.progress.iteration + 1, passes=at.passes, first_loss=loss)
    report = without_solve(progress.iteration, loss, at.passes, Status.RUNNING)
    report = replace(report, accepted=True, loss_is_estimate=sample.size < at.size)
    return Step(x, gradient.loss, RunState([progress]), report)
