"""One batch step, from the gradients in `.grad`.

On an accelerator it does not wait for the device, except to check for skipped steps now and then.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..core.records import changed, saved_as
from .cadence import pause
from .direction.bucket import Bucket
from .direction.entries import States
from .direction.slot import Slot
from .guard import Guard
from .history import GradientHistory
from .parameters import Parameters, Shared, forget_all, has_stepped
from .rate.control import RateControl
from .rate.scale import Scale
from .rate.schedule import largest
from .scalars import TINY, Number, clamped, smaller, where
from .team import Team

# An entry this far below the gradient's usual entry is round-off, and is not normalised to size 1.
ROUND_OFF = 1e-6
CHECK_EVERY = 25  # Steps between two waits for an accelerator.
# The rate's evidence is measured at each of the first steps, and in the end at every seventh. Few
# loops have a period of seven, so the measurements meet all of their phases.
MEASURES_PER_DOUBLING, MEASURE_EVERY = 32, 7


@saved_as("batch")
@dataclass(frozen=True, kw_only=True)
class BatchState:
    """What the batch step remembers, apart from each parameter's own state."""

    control: RateControl = field(default_factory=RateControl)
    guard: Guard = field(default_factory=Guard)
    history: GradientHistory = field(default_factory=GradientHistory)
    steps: int = 0
    size: int = 0  # The most numbers that any step has trained.
    gradient_noise: Number = math.nan
    curvature: float = math.nan
    reach: float = 0.0  # For the next evidence, if a probe has just found it.
    can_probe: bool = True  # Whether the closure's graph gives Hessian products.

    def probed(self, curvature: float, loss: float, can_probe: bool) -> BatchState:
        state = changed(self, can_probe=self.can_probe and can_probe)
        if not math.isfinite(curvature):
            return state
        reach = math.sqrt(loss / curvature) if loss > 0 and curvature > 0 else 0.0
        return changed(state, curvature=curvature, reach=reach)


class Outcome(NamedTuple):
    """The new state, and the numbers for a report."""

    state: BatchState
    grad_norm: Number = math.nan
    accepted: Number = False
    rate: Number = math.nan
    bounds: tuple[Number, Number] = (math.nan, math.nan)
    step_length: Number = math.nan


class BatchStep(NamedTuple):
    groups: list[dict[str, Any]]
    states: States
    team: Team
    first_lr: float  # The constructor's.

    def take(self, state: BatchState, longest: float = math.inf) -> Outcome:
        """Update the parameters and their states in place. `longest` caps this step's length."""
        parameters = Parameters(self.groups, self.states, self.team)
        since = pause(state.steps + 1, MEASURES_PER_DOUBLING, MEASURE_EVERY)
        measures = (state.steps + 1) % since == 0
        norm, slope, size, has_past = parameters.measure(with_slope=measures)
        if not size:
            return Outcome(state)
        if state.steps and not has_past:  # The program has cleared or zeroed the states.
            return self.take(BatchState(), longest)
        if state.steps == 1 and state.guard.was_spike(norm):  # It has filled the states.
            forget_all(self.states)
            return self.take(BatchState(control=state.control), longest)

        finite, (scale, guard) = norm < math.inf, state.guard.admit(norm)
        may_wait = not isinstance(norm, Tensor) or state.steps % CHECK_EVERY == 0
        if may_wait and (guard := guard.checked()).skipped_in_a_row:
            return Outcome(changed(state, guard=guard), norm)

        control, history = state.control.for_groups(self.groups, self.first_lr), state.history
        # The rule also begins again when most parameters are new, or newly unfrozen.
        if control.rule is None or size > 2 * state.size:
            parameters.restart()
            control, history = control.started(Scale.of(parameters.weights())), GradientHistory()
        elif measures:
            control = control.after(
                where(abs(slope) < math.inf, slope * scale, 0.0), history, since, state.reach
            )
        control = control.checked() if may_wait else control

        rate, lr, unit = control.rate, control.schedule.lr, control.schedule.unit
        length = smaller(rate / unit, longest / lr) if lr else 0.0
        valid = where(finite, 1.0, 0.0)
        shared = Shared(
            # Without noise, mean squares that forget the early gradients would keep a swing alive.
            length=valid * length * history.fading ** (1 - history.calm),
            decay_length=valid if control.schedule.is_adams else valid * length,
            calm=history.calm,
            scales_tables=control.is_free,
            measures=measures and lr > 0,
            scale=scale,
            floor=guard.usual_norm**2 * (ROUND_OFF**2 / size),
        )
        square, descent = parameters.update(shared)
        noise = state.gradient_noise
        if shared.measures:
            signal, kept = square / (guard.usual_norm**2 + TINY), self._kept_noise(state.steps + 1)
            noise = math.nan if kept > 0.999 else clamped((1 - signal) / (1 - kept), 0.0, 1.0)
            steps = where(finite & (norm > 0), since, 0)
            history = history.after(steps, guard.usual_norm, descent / lr, signal / kept)
        state = changed(
            state,
            control=control,
            guard=guard,
            history=history,
            gradient_noise=noise,
            reach=0.0 if measures else state.reach,
            steps=state.steps + 1,
            size=max(state.size, size),
        )
        return Outcome(state, norm, finite, rate, control.bounds, length * lr)

    def create_states(self) -> None:
        with torch.no_grad():
            Parameters(self.groups, self.states, self.team)

    @torch.no_grad()
    def direction(self, state: BatchState) -> dict[Tensor, Tensor]:
        """The next step, as past batches alone would give it, at a rate of 1 and a peak lr of 1."""
        lr, steps = largest(self.groups, "lr"), {}
        for group in self.groups:
            for p in filter(lambda p: has_stepped(self.states.get(p, {})), group["params"]):
                (step,) = Bucket([Slot(p, self.states[p])]).direction(state.control.is_free)
                steps[p] = step.mul_(-float(group["lr"]) / lr).to(p.dtype)
        return steps

    def _kept_noise(self, steps: int) -> float:
        """The momentum keeps all of the gradients' signal, and this share of their noise."""
        beta = float(self.groups[0]["betas"][0])
        return (1 - beta) / (1 + beta) * (1 + beta**steps) / (1 - beta**steps)
