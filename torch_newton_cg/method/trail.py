"""The steps since the logits were last computed from the features.

A linear head updates its cached logits after each step instead of recomputing them, which halves
its work on all rows. The logits are too large for a checkpoint, so a resumed run rebuilds them bit
for bit by replaying these steps. Each step is called a leg.
"""

from __future__ import annotations

from dataclasses import dataclass, field, replace

from torch import Tensor

from ..core.records import saved_as

# Round-off accumulates in the cached logits. So they are recomputed after this many steps, or once
# the loss has fallen by this factor, when the earlier round-off may no longer be negligible.
MAX_LEGS, MAX_LOSS_RATIO = 12, 32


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
        """Append a leg that ends at `loss`. None means that the logits must be recomputed."""
        if len(self.legs) < MAX_LEGS and abs(self.start_loss) < MAX_LOSS_RATIO * abs(loss):
            return replace(self, legs=[*self.legs, leg])
        return None
