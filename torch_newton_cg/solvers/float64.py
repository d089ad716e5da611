"""The penalised objective on all rows in float64."""

from __future__ import annotations

import functools
import math
from dataclasses import dataclass

import torch
from torch import Tensor

from ..core.devices import converted
from ..core.vectors import dot
from ..method.float64 import PreciseLoss
from ..method.iterate import Iterate
from ..method.numerics.cg import conjugate_gradient
from ..method.numerics.whitening import EPS, Whitening
from ..method.parts.damping import without_effect

CG_RESIDUAL, CG_ITERATIONS = 0.01, 300
# Rounding x adds about this share of `sum(H_ii (eps x_i)^2)` to the gap.
ROUNDING_SHARE = 0.05


@dataclass(frozen=True)
class Value:
    """The penalised loss at x. The gradient leaves out any L1 term."""

    x: Tensor
    loss: float
    gradient: Tensor


class PreciseProblem:
    def __init__(self, objective: PreciseLoss, at: Iterate) -> None:
        self.objective, self.penalty = objective, at.penalty.converted(objective.like)
        self.data_eps = torch.finfo(at.x.dtype).eps  # The data has the parameters' dtype.
        self._held = at.x - at.penalty.masked(at.x)

    @classmethod
    def at(cls, at: Iterate) -> PreciseProblem:
        """For a head, which always runs in float64."""
        objective = at.point.precise()
        assert not isinstance(objective, str)
        return cls(objective, at)

    @functools.cached_property
    def origin(self) -> Value:
        """With zeros for all entries that move."""
        return self.value(self._held)

    @functools.cached_property
    def system_at_origin(self) -> PreciseSystem:
        return PreciseSystem(self, self.origin)

    @functools.cached_property
    def loss_at_origin(self) -> float:
        """It gives the size of the targets. 0 if it is not finite."""
        loss = abs(self.origin.loss)
        return loss if math.isfinite(loss) else 0.0

    @functools.cached_property
    def free(self) -> Tensor:
        return self.penalty.unpenalised(torch.ones_like(self.penalty.l2)) > 0

    def value(self, x: Tensor) -> Value:
        x = converted(x, self.objective.like)
        loss, gradient = self.objective.value(x)
        return Value(x, loss + self.penalty.value(x), self.penalty.added_to(gradient, x))


class PreciseSystem:
    """The Newton system at one point. It is factored if that is affordable, and else CG runs."""

    def __init__(self, problem: PreciseProblem, here: Value) -> None:
        self.problem, self.hessian = problem, problem.objective.hessian(here.x, problem.free)
        self.whitening: Whitening | None = None
        l2, moves, eps = problem.penalty.l2, problem.penalty.moves, problem.data_eps
        if problem.objective.can_factor:
            # An entry with no curvature at all gets as much as makes its step remove the loss.
            flat = here.gradient.square() / (abs(here.loss) or 1.0)
            noise = without_effect(here.x, here.loss, here.gradient)
            self.whitening = Whitening.of(self.hessian.dense, l2, flat, moves, eps, noise)
            self.diagonal = self.whitening.diagonal
        else:
            self.diagonal, self._inverse = self.hessian.preconditioner(l2, eps)

    def step(self, value: Value) -> Tensor:
        if self.whitening:
            return self.whitening.newton_step(value.gradient)
        penalty = self.problem.penalty
        return conjugate_gradient(
            lambda vector: penalty.added_to(self.hessian.times(vector), vector),
            -value.gradient,
            rtol=CG_RESIDUAL,
            max_iterations=CG_ITERATIONS,
            precondition=lambda residual: penalty.masked(self._inverse(residual)),
        ).solution

    def round_off(self, x: Tensor, loss: float) -> tuple[float, float]:
        return round_off(x, self.diagonal, loss, self.problem.loss_at_origin)


def round_off(x: Tensor, diagonal: Tensor, loss: float, size: float) -> tuple[float, float]:
    """Rounding x moves the outputs. That puts a floor under the gap, and noise in the loss."""
    floor = dot(diagonal, x.square()) * EPS**2
    return floor, 4 * (floor + math.sqrt(floor * abs(loss)) + EPS * (abs(loss) + size))
