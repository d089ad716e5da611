"""All that one iteration hands to the next. Parts keep no state of their own."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from typing import Any

from torch import Tensor

from .protocols import Inverse
from .report import Status
from .trail import Trail


@dataclass(frozen=True, kw_only=True)
class Memory:
    """Facts about the run so far. The defaults describe a run that has not begun."""

    iteration: int = 0
    passes: float = 0.0
    status: Status = Status.RUNNING

    step_length: float = math.inf  # The next one to try, before `lr` caps it.
    step: Tensor | None = None  # The last one that was accepted.
    trail: Trail | None = None  # The way to x, where kept logits can follow it.
    retreat: Tensor | None = None  # Where the steps began that only samples have vouched for.
    best_length: float = 1.0  # Where the last Newton direction had its minimum.

    first_loss: float | None = None
    first_grad_norm: float = 0.0
    grad_norm: float = 0.0
    contraction: float = 1.0  # The last gradient norm over the one before it.
    gap: float = math.inf
    gap_contraction: float = 1.0
    decrement: float = 0.0
    forcing: float = 1.0

    gradient_size: int = 0
    sufficient_size: float = math.inf  # Rows whose sampling noise is negligible beside tol.
    hessian_size: int = 0
    curvature_ratio: float = 1.0  # True over sampled curvature, along the last direction.
    was_damped: bool = False
    damping: dict[str, Any] = field(default_factory=dict)  # The damping rule's own notes.

    inverse: Inverse | None = None
    inverse_debt: float = 0.0  # Rows of Hessian products spent since it was built.

    best_loss: float = math.inf
    best_gap: float = math.inf
    idle: int = 0  # Iterations since either of these improved.

    def for_new_penalty(self) -> Memory:
        """Keep what suits a nearby problem: the sample sizes and the factored curvature.

        A small gap is kept too, since a start that near the optimum needs no damping.
        """
        return Memory(
            iteration=self.iteration,
            passes=self.passes,
            gap=self.gap,
            gradient_size=self.gradient_size,
            hessian_size=self.hessian_size,
            inverse=self.inverse,
            inverse_debt=self.inverse_debt,
        )
