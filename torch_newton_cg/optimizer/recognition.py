"""Tells a fixed closure from one over changing batches, without running it a second time.

Over a short step s, a fixed function changes by the mean of `g's` at the step's two ends. The loss
of another batch almost never does. Newton-CG then confirms it, at the step's start.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from ..batch.sharding import is_sharded
from ..core.flat import FlatParameters
from ..core.records import saved_as
from ..core.vectors import dot, norm
from ..method.parts.damping import FEW_PARAMETERS
from ..method.parts.line_search import ROUND_OFF_ULPS
from .groups import needs_batch_step

# Evidence that a closure is a fixed function: a loss that repeats the last step's earns one point,
# one that does not costs two. A batch loop thus needs many repeats in a row to count as fixed.
REPEAT_SCORE, CHANGE_SCORE, SCORE_RANGE = 1, -2, (-20, 3)
LOOK_EVERY = 50  # Steps between two looks at a closure that has had changing batches.
TRAPEZOID_ERROR = 0.03  # The error that is allowed in the predicted change, as a share of it.
# A closure's first step may lower its loss by at most this share, and is at most this long. The
# closure may be a curve fit, whose parameters can be so small that any usual rate would ruin them.
CAREFUL_DECREASE = CAREFUL_RATE = 1e-4
CAREFUL_CHANGE = 0.01  # If the parameters are few, it changes none by more than this share.


@saved_as("history")
@dataclass(frozen=True)
class History:
    """What earlier steps have shown about the objective."""

    loss: float | None = None  # The closure's own value where the last Newton step ended.
    score: int = 0
    changes: int = 0
    warned: bool = False
    edits: bool = False  # Whether the closure has been seen to change the parameters.
    grad_norm: float | None = None  # At the point where `loss` was seen, if that is known.

    def scored(self, repeats: bool) -> History:
        score = self.score + (REPEAT_SCORE if repeats else CHANGE_SCORE)
        score = min(max(score, SCORE_RANGE[0]), SCORE_RANGE[1])
        return replace(self, score=score, changes=self.changes + (not repeats))

    def is_repeated(self, loss: float, eps: float, grad_norm: Callable[[], float]) -> bool:
        """An output layer of zeros has the same loss on all batches, so the gradient counts too."""
        if self.loss is None or not abs(loss - self.loss) <= ROUND_OFF_ULPS * eps * abs(self.loss):
            return False
        return self.grad_norm is None or math.isclose(grad_norm(), self.grad_norm, rel_tol=eps**0.5)

    def wants_look(self, steps: int) -> bool:
        return self.score >= CHANGE_SCORE or steps % LOOK_EVERY == 0

    def refuted(self) -> History:
        """After the closure looked fixed, and a second run showed that it is not."""
        return replace(self, score=SCORE_RANGE[0])


@saved_as("witness")
@dataclass(frozen=True, kw_only=True)
class Witness:
    """The start of the last batch step s."""

    x: Tensor
    loss: float
    grad_norm: float
    slope: float  # `g's`.
    gradient: Tensor | None = None  # g, since a closure that clamps makes s another step.

    def predicts(self, parameters: FlatParameters, loss: float, gradient: Tensor) -> bool:
        """Whether this loss and gradient, at the step's end, fit the same function."""
        if gradient.shape != self.x.shape:
            return False
        step = parameters.read() - self.x.to(gradient)
        if not step.any():
            start = History(loss=self.loss, grad_norm=self.grad_norm)
            return start.is_repeated(loss, parameters.eps, lambda: norm(gradient))
        slope = dot(gradient, step)
        first = self.slope if self.gradient is None else dot(self.gradient.to(step), step)
        error = abs(loss - self.loss - (first + slope) / 2)
        round_off = ROUND_OFF_ULPS * parameters.eps * abs(loss)
        return error <= round_off + TRAPEZOID_ERROR * max(abs(first), abs(slope))

    def has_gradient(self, gradient: Tensor) -> bool:
        """In half precision the loss's change is round-off. But the gradient hardly changes."""
        if self.gradient is None or gradient.shape != self.gradient.shape:
            return False
        return norm(gradient - self.gradient.to(gradient)) < TRAPEZOID_ERROR * self.grad_norm


def careful_rate(x: Tensor, loss: float, gradient: Tensor) -> float:
    slope, rate = float(gradient.abs().sum()), CAREFUL_RATE
    if len(x) <= FEW_PARAMETERS:
        rate = min([rate, *(CAREFUL_CHANGE * abs(value) for value in x.tolist() if value)])
    return min(CAREFUL_DECREASE * abs(loss) / slope, rate) if loss and slope else rate


def suits_newton(parameters: Sequence[Tensor], groups: list[dict[str, Any]]) -> bool:
    """Whether Newton-CG could take over, should the closure be fixed."""
    if needs_batch_step(groups):
        return False
    return len({p.device for p in parameters}) == 1 and all(
        p.dtype in (torch.float32, torch.float64) and not is_sharded(p) for p in parameters
    )
