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
from .guard import Guard
from .layout import weight_scale
from .packing import Packing, States
from .rate import Rate
from .scalars import TINY, Number, is_on_host, smaller, summed, where
from .schedule import Schedule
from .sharded import total

# An entry this far below the gradient's usual entry is round-off, and is not normalised to size 1.
ROUND_OFF = 1e-6
CHECK_EVERY = 25  # Steps between two waits for an accelerator.
NOISE_EVERY = 10  # Steps between measurements of the gradient noise, which only reports use.


@saved_as("batch")
@dataclass(frozen=True, kw_only=True)
class BatchState:
    """What the batch step remembers, apart from each parameter's own state."""

    rate: Rate = field(default_factory=Rate)
    guard: Guard = field(default_factory=Guard)
    schedule: Schedule = field(default_factory=Schedule)
    steps: int = 0
    size: int = 0  # The most numbers that any step has trained.
    gradient_noise: Number = math.nan
    curvature: float = math.nan
    can_probe: bool = True  # Whether the closure's graph gives Hessian products.

    def probed(self, curvature: float, loss: float, can_probe: bool) -> BatchState:
        state = replace(self, can_probe=self.can_probe and can_probe)
        if not math.isfinite(curvature):
            return state
        return replace(state, curvature=curvature, rate=self.rate.with_curvature(curvature, loss))


@dataclass(frozen=True)
class Outcome:
    """The new state, and the numbers for a report."""

    state: BatchState
    grad_norm: Number = math.nan
    accepted: Number = False
    rate: Number = math.nan


@dataclass(frozen=True)
class BatchStep:
    groups: list[dict[str, Any]]
    states: States
    packing: Packing

    def take(self, state: BatchState, longest: float = math.inf) -> Outcome:
        """Update the parameters and their states in place. `longest` caps this step's rate."""
        self.packing.pack(self.groups, self.states, _has_gradient)
        buckets = self.packing.buckets
        if not buckets:
            return Outcome(state)
        gradients = [bucket.gradients(self.groups[bucket.group]) for bucket in buckets]
        norm, slope = self._norm_and_slope(gradients)
        if state.steps == 1 and state.guard.was_spike(norm):  # It has filled the state.
            self.states.clear()
            return self.take(BatchState(schedule=state.schedule), longest)

        finite, (scale, guard), rate = norm < math.inf, state.guard.admit(norm), state.rate
        if not isinstance(norm, Tensor) or state.steps % CHECK_EVERY == 0:
            guard, rate = guard.checked(), replace(rate, searching=bool(rate.searching))
            if guard.skipped_in_a_row:
                return Outcome(replace(state, guard=guard), norm)

        schedule, was_searching = state.schedule.after(self.groups), rate.searching
        if self.packing.size > 2 * state.size:  # Most parameters are new, or newly unfrozen.
            rate = Rate.for_weights(self._weight_scale())
            self._forget(True)
        else:
            rate = rate.after(where(finite, slope * scale, 0.0), schedule.lr * schedule.decay)
            self._forget(was_searching != rate.searching)  # The search's last steps went too far.

        shared = Update(
            rate=smaller(rate.value * schedule.decay, longest),
            scale=scale,
            floor=guard.usual_norm * (ROUND_OFF / math.sqrt(self.packing.size)),
            valid=where(finite, 1.0, 0.0),
        )
        for bucket, own in zip(buckets, gradients, strict=True):
            step = self.states[bucket.parameters[0]]["step"] + 1
            bucket.update(own, step, self.groups[bucket.group], shared)
            for p in bucket.parameters:
                self.states[p]["step"] = step

        state = replace(
            state,
            rate=rate,
            guard=guard,
            schedule=schedule,
            steps=state.steps + 1,
            size=max(state.size, self.packing.size),
            gradient_noise=self._gradient_noise(state, guard.usual_norm),
        )
        return Outcome(state, norm, finite, shared.rate)

    def create_states(self) -> None:
        with torch.no_grad():
            self.packing.pack(self.groups, self.states, _has_gradient)

    def direction(self) -> dict[Tensor, Tensor]:
        """The next step, as past batches alone would give it, at a rate of 1 and a peak lr of 1."""
        self.packing.pack(self.groups, self.states, self._has_stepped)
        lr = max(float(group["lr"]) for group in self.groups)
        return {
            p: (piece * (float(self.groups[bucket.group]["lr"]) / lr)).view_as(p).to(p.dtype)
            for bucket in self.packing.buckets
            for p, piece in zip(bucket.parameters, bucket.direction(), strict=True)
        }

    def _has_stepped(self, parameter: Tensor) -> bool:
        return self.states.get(parameter, {}).get("step", 0) > 0

    def _norm_and_slope(self, gradients: list[list[Tensor]]) -> tuple[Number, Number]:
        """The whole gradient's norm, and its inner product with the displacement."""
        norms: list[Tensor] = []
        slopes = []
        for bucket, own in zip(self.packing.buckets, gradients, strict=True):
            norms += torch._foreach_norm(own, 2, bucket.dtype)
            slopes.append(bucket.slope(own))
        square, slope = self._totals((norms, 2), (slopes, 1))
        return square**0.5, slope

    def _totals(self, *terms: tuple[list[Tensor], int]) -> list[Number]:
        """For each `(tensors, power)`, the sum of the tensors' powers over all shards."""
        device = self.packing.buckets[0].layout.device
        sums = [summed(tensors, power, device) for tensors, power in terms]
        sums = total(sums, self.packing.shard_groups)
        return [value.item() if is_on_host(value) else value for value in sums]

    def _weight_scale(self) -> float:
        """Above 1 if all matrices have larger entries than is usual, as in a very small model."""
        if self.packing.shard_groups:  # The ranks would not agree.
            return 1.0
        matrices = [p for bucket in self.packing.buckets for p in bucket.parameters if p.ndim > 1]
        scales = [
            torch.where(p.any(), weight_scale(p), math.inf).to(matrices[0].device) for p in matrices
        ]
        least = float(torch.stack(scales).min()) if scales else math.inf
        return least if least < math.inf else 1.0

    def _forget(self, condition: Number) -> None:
        """Drop the momentum and the displacement if the condition holds."""
        if condition is not False:
            for bucket in self.packing.buckets:
                bucket.forget(condition)

    def _gradient_noise(self, state: BatchState, usual_norm: Number) -> Number:
        """The momentum keeps all of the gradients' signal, and a known share of their noise."""
        steps = state.steps + 1
        if steps > NOISE_EVERY and steps % NOISE_EVERY:
            return state.gradient_noise
        beta = float(self.groups[0]["betas"][0])
        kept = (1 - beta) / (1 + beta) * (1 + beta**steps) / (1 - beta**steps)
        if math.isclose(kept, 1):
            return math.nan
        momenta = [bucket.state["momentum"] for bucket in self.packing.buckets]
        (square,) = self._totals((list(torch._foreach_norm(momenta)), 2))
        noise = (1 - square / (usual_norm * usual_norm + TINY)) / (1 - kept)
        return where(noise > 0, smaller(noise, 1.0), 0.0)


def _has_gradient(parameter: Tensor) -> bool:
    return parameter.grad is not None and parameter.numel() > 0
