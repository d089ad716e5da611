"""The steps since the logits were last computed from the features.

A linear head adds each step's moves to the logits that it has, which halves its work on all rows.
Those logits are too many to save, so a run that is resumed adds them up again from its trail, and
gets the same bits.
"""

from __future__ import annotations

from dataclasses import dataclass, field, replace

from torch import Tensor

from ..core.records import saved_as

# Round-off from the start and from every leg stays in the logits. So a trail is short, and ends
# when the loss has fallen far below the one beside which that round-off was negligible.
MOST_LEGS, DEEPEST_FALL = 12, 32


@saved_as("leg")
@dataclass(frozen=True)
class Leg:
    """A step of `coefficients[0] * direction`, plus `coefficients[1]` times the step before."""

    direction: Tensor
    coefficients: list[float]


@saved_as("trail")
@dataclass(frozen=True)
class Trail:
    start: Tensor
    start_loss: float
    step_before: Tensor | None
    legs: list[Leg] = field(default_factory=list)

    def extended(self, leg: Leg, loss: float) -> Trail | None:
        """With one more leg, which ends at `loss`, or None if it is time to start afresh."""
        if len(self.legs) < MOST_LEGS and abs(self.start_loss) < DEEPEST_FALL * abs(loss):
            return replace(self, legs=[*self.legs, leg])
        return None
