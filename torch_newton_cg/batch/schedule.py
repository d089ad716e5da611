"""What the user does with `lr`: whether it has a schedule, and whether it was meant for Adam."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

from ..core.records import saved_as

ADAM_SIZED = 0.05  # A peak `lr` below this was probably meant for Adam.
# With no schedule the noise in the gradients would never average out, so the step is divided by
# `sqrt(1 + steps / DECAY_STEPS)`.
DECAY_STEPS = 100


@saved_as("schedule")
@dataclass(frozen=True, kw_only=True)
class Schedule:
    lr: float = -1.0  # The groups' largest in the last step, or -1 before the first.
    peak: float = 0.0  # The largest so far.
    known_peak: float = 0.0  # The schedule's peak if that is known by now, else 0.
    scheduled: bool = False
    constant_steps: int = 0  # The steps before a schedule was seen.

    @property
    def decay(self) -> float:
        return 1 / math.sqrt(1 + self.constant_steps / DECAY_STEPS)

    def after(self, groups: list[dict[str, Any]]) -> Schedule:
        lr, first_lr, max_lr = (
            max(float(group.get(key, 0)) for group in groups)
            for key in ("lr", "initial_lr", "max_lr")  # torch's schedulers add the last two.
        )
        peak = max(self.peak, lr)
        # A warm-up may change lr only once an epoch, so a constant lr need not be the peak.
        is_past_peak = lr < peak or (lr == self.lr and first_lr < ADAM_SIZED)
        scheduled = self.scheduled or first_lr > 0 or self.lr not in (-1, lr)
        return Schedule(
            lr=lr,
            peak=peak,
            known_peak=max_lr or (peak if is_past_peak else 0.0),
            scheduled=scheduled,
            constant_steps=self.constant_steps + (not scheduled),
        )


def advice_for(lr: float) -> str | None:
    """A warning's text, if `lr` is of the size that Adam takes."""
    if not 0 < lr < ADAM_SIZED:
        return None
    return (
        f"lr={lr:g} looks like a learning rate for Adam. NewtonCG finds its own step, and lr "
        "multiplies it. Write NewtonCG(params) or lr=1, and let a scheduler peak at 1, as with "
        "max_lr=1."
    )
