"""One batch step, from the gradients in `.grad`.

On an accelerator it does not wait for the device, except to check for skipped steps now and then.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace
from typing import Any

import torch
from torch import Tensor

from ..core.records import saved_as
from .bucket import Update
from .cadence import pause
from .guard import Guard
from .history import GradientHistory
from .packing import Packing, States, forget
from .rate.control import RateControl
from .rate.scale import Scale
from .rate.schedule import largest
from .scalars import TINY, Number, clamped, is_on_host, smaller, summed, where
from .sharded import total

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
        state = replace(self, can_probe=self.can_probe and can_probe)
        if not math.isfinite(curvature):
            return state
        reach = math.sqrt(loss / curvature) if loss > 0 and curvature > 0 else 0.0
        return replace(state, curvature=curvature, reach=reach)


@dataclass(frozen=True)
class Outcome:
    """The new state, and the numbers for a report."""

    state: BatchState
    grad_norm: Number = math.nan
    accepted: Number = False
    rate: Number = math.nan
    bounds: tuple[Number, Number] = (math.nan, math.nan)
    step_length: Number = math.nan


@dataclass(frozen=True)
class BatchStep:
    groups: list[dict[str, Any]]
    states: States
    packing: Packing
    first_lr: float  # The constructor's.

    def take(self, state: BatchState, longest: float = math.inf) -> Outcome:
        """Update the parameters and their states in place. `longest` caps this step's length."""
        self.packing.pack(self.groups, self.states, _has_gradient)
        buckets = self.packing.buckets
        if not buckets:
            return Outcome(state)
        gradients = [bucket.gradients(self.groups[bucket.group]) for bucket in buckets]
        since = pause(state.steps + 1, MEASURES_PER_DOUBLING, MEASURE_EVERY)
        measures = (state.steps + 1) % since == 0
        norm, slope = self._norm_and_slope(gradients, measures)
        if state.steps == 1 and state.guard.was_spike(norm):  # It has filled the state.
            forget(self.states)
            return self.take(BatchState(control=state.control), longest)

        finite, (scale, guard) = norm < math.inf, state.guard.admit(norm)
        may_wait = not isinstance(norm, Tensor) or state.steps % CHECK_EVERY == 0
        if may_wait and (guard := guard.checked()).skipped_in_a_row:
            return Outcome(replace(state, guard=guard), norm)

        control, history = state.control.for_groups(self.groups, self.first_lr), state.history
        # The rule also begins again when most parameters are new, or newly unfrozen.
        if control.rule is None or self.packing.size > 2 * state.size:
            control, history = self._restarted(control), GradientHistory()
        elif measures:
            control = control.after(where(finite, slope * scale, 0.0), history, since, state.reach)
        control = control.checked() if may_wait else control

        rate, lr, unit = control.rate, control.schedule.lr, control.schedule.unit
        length = smaller(rate / unit, longest / lr) if lr else 0.0
        shared = Update(
            # Without noise, mean squares that forget the early gradients would keep a swing alive.
            length=length * history.fading ** (1 - history.calm),
            decay_length=1.0 if control.schedule.is_adams else length,
            calm=history.calm,
            scales_tables=control.is_free,
            measures=measures and lr > 0,
            scale=scale,
            floor=guard.usual_norm * (ROUND_OFF / math.sqrt(self.packing.size)),
            valid=where(finite, 1.0, 0.0),
        )
        descents = self._update(gradients, shared, lr)
        state = replace(
            state,
            control=control,
            guard=guard,
            history=history,
            reach=0.0 if measures else state.reach,
            steps=state.steps + 1,
            size=max(state.size, self.packing.size),
        )
        if descents:
            state = self._measured(state, descents, scale, where(finite & (norm > 0), since, 0))
        return Outcome(state, norm, finite, rate, control.bounds, length * lr)

    def create_states(self) -> None:
        with torch.no_grad():
            self.packing.pack(self.groups, self.states, _has_gradient)

    def direction(self, state: BatchState) -> dict[Tensor, Tensor]:
        """The next step, as past batches alone would give it, at a rate of 1 and a peak lr of 1."""
        self.packing.pack(self.groups, self.states, self._has_stepped)
        lr = largest(self.groups, "lr")
        return {
            p: (piece * (float(self.groups[bucket.group]["lr"]) / lr)).view_as(p).to(p.dtype)
            for bucket in self.packing.buckets
            for p, piece in zip(
                bucket.parameters, bucket.direction(state.control.is_free), strict=True
            )
        }

    def _has_stepped(self, parameter: Tensor) -> bool:
        return self.states.get(parameter, {}).get("step", 0) > 0

    def _restarted(self, control: RateControl) -> RateControl:
        for bucket in self.packing.buckets:
            bucket.restart()
        # In the groups' order, which is the same on all ranks.
        parameters = [p for group in self.groups for p in group["params"] if _has_gradient(p)]
        return control.started(Scale.of(parameters))

    def _norm_and_slope(
        self, gradients: list[list[Tensor]], measures: bool
    ) -> tuple[Number, Number]:
        """The whole gradient's norm, and if it is measured, its product with the displacement."""
        pairs = list(zip(self.packing.buckets, gradients, strict=True))
        norms = [norm for b, own in pairs for norm in torch._foreach_norm(own, 2, b.dtype)]
        if not measures:
            return self._totals((norms, 2))[0] ** 0.5, 0.0
        square, slope = self._totals((norms, 2), ([b.slope(own) for b, own in pairs], 1))
        return square**0.5, slope

    def _update(self, gradients: list[list[Tensor]], shared: Update, lr: float) -> list[Tensor]:
        """Returns each bucket's descent, if that is measured. `lr` is the largest group's."""
        descents = []
        for bucket, own in zip(self.packing.buckets, gradients, strict=True):
            group, step = self.groups[bucket.group], self.states[bucket.parameters[0]]["step"] + 1
            if (descent := bucket.update(own, step, group, shared)) is not None:
                descents.append(descent * (float(group["lr"]) / lr))
            for p in bucket.parameters:
                self.states[p]["step"] = step
        return descents

    def _measured(
        self, state: BatchState, descents: list[Tensor], scale: Number, steps: Number
    ) -> BatchState:
        """The momentum keeps all of the gradients' signal, and a known share of their noise."""
        norms = [torch.linalg.vector_norm(b.state["momentum"]) for b in self.packing.buckets]
        descent, square = self._totals((descents, 1), (norms, 2))
        beta, norm = float(self.groups[0]["betas"][0]), state.guard.usual_norm
        kept = (1 - beta) / (1 + beta) * (1 + beta**state.steps) / (1 - beta**state.steps)
        signal = square / (norm * norm + TINY)
        noise = math.nan if math.isclose(kept, 1) else clamped((1 - signal) / (1 - kept), 0.0, 1.0)
        history = state.history.after(steps, norm, descent * scale, signal / kept)
        return replace(state, history=history, gradient_noise=noise)

    def _totals(self, *terms: tuple[list[Tensor], int]) -> list[Number]:
        """For each `(tensors, power)`, the sum of the tensors' powers over all shards."""
        device = self.packing.buckets[0].layout.device
        sums = [summed(tensors, power, device) for tensors, power in terms]
        sums = total(sums, self.packing.shard_groups)
        return [value.item() if is_on_host(value) else value for value in sums]


def _has_gradient(parameter: Tensor) -> bool:
    return parameter.grad is not None and parameter.numel() > 0
