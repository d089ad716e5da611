"""The penalised objective on all rows in float64."""

from __future__ import annotations

import functools
import math
from dataclasses import dataclass

import torch
from torch import Tensor

from ..core.devices import converted
from ..core.vectors import dot, norm
from ..method.float64 import PreciseLoss
from ..method.iterate import Iterate
from ..method.numerics.cg import conjugate_gradient
from ..method.numerics.subproblem import ByProducts, Subproblem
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
        return self.system(self.origin)

    @functools.cached_property
    def loss_at_origin(self) -> float:
        """It gives the size of the targets. 0 if it is not finite."""
        loss = abs(self.origin.loss)
        return loss if math.isfinite(loss) else 0.0

    def value(self, x: Tensor) -> Value:
        """At the nearest point within any bounds."""
        x = self.penalty.clamp(converted(x, self.objective.like))
        loss, gradient = self.objective.value(x)
        return Value(x, loss + self.penalty.value(x), self.penalty.added_to(gradient, x))

    def system(self, here: Value) -> PreciseSystem:
        return (BoundedSystem if self.penalty.box else PreciseSystem)(self, here)


class PreciseSystem:
    """The Newton system at one point. It is factored if that is affordable, and else CG runs."""

    further_gap = 0.0  # What the last step's gap has beyond half of its decrement.

    def __init__(self, problem: PreciseProblem, here: Value) -> None:
        self.problem = problem
        self.hessian = problem.objective.hessian(here.x, problem.penalty.free)
        self.whitening: Whitening | None = None
        l2, moves, eps = problem.penalty.l2, problem.penalty.moves, problem.data_eps
        if problem.objective.can_factor:
            # An entry with no curvature at all gets as much as makes its step remove the loss.
            flat = here.gradient.square() / (abs(here.loss) or 1.0)
            noise = without_effect(here.x, here.loss, here.gradient)
            self.whitened = functools.partial(
                Whitening.of, shift=l2, flat=flat, data_eps=eps, noise=noise
            )
            self.whitening = self.whitened(self.dense, moves=moves)
            self.diagonal = self.whitening.diagonal
        else:
            self.diagonal, self.inverse = self.hessian.preconditioner(l2, eps)

    def dense(self, basis: Tensor | None) -> Tensor:
        return self.hessian.dense(basis)

    def times(self, vector: Tensor) -> Tensor:
        penalty = self.problem.penalty
        return penalty.masked(self.product(vector).addcmul(penalty.l2, vector))

    def product(self, vector: Tensor) -> Tensor:
        return self.hessian.times(vector)

    def step(self, value: Value) -> Tensor:
        if self.whitening:
            return self.whitening.newton_step(value.gradient)
        penalty = self.problem.penalty
        return conjugate_gradient(
            self.times,
            -value.gradient,
            rtol=CG_RESIDUAL,
            max_iterations=CG_ITERATIONS,
            precondition=lambda residual: penalty.masked(self.inverse(residual)),
        ).solution

    def round_off(self, x: Tensor, loss: float) -> tuple[float, float]:
        return round_off(x, self.diagonal, loss, self.problem.loss_at_origin)


class BoundedSystem(PreciseSystem):
    """Its step minimises the quadratic model within the bounds. It is that problem's `Model`.

    After a step, `whitening` covers the entries that no bound holds.
    """

    is_factored = True

    def __init__(self, problem: PreciseProblem, here: Value) -> None:
        self._last: tuple[Tensor, Whitening] | None = None
        self._is_resolved = False
        super().__init__(problem, here)
        self.whole = self.whitening
        self._is_resolved = bool(self.whole and self.whole.is_resolved)

    def step(self, value: Value) -> Tensor:
        penalty = self.problem.penalty
        assert penalty.box is not None
        model = self if self.whole else ByProducts(self.times, self.inverse, CG_ITERATIONS)
        problem = Subproblem.of_step(model, value.x, value.gradient, penalty.moves, penalty.box)
        start, exact = problem.start, math.sqrt(EPS**1.5 * abs(value.loss))
        goal = exact if self.whole else CG_RESIDUAL * problem.size(start)
        guess = problem.minimise(start, goal)
        left = problem.size(guess)
        self.further_gap = dot(guess.z, value.gradient) / 2 - guess.change
        self.further_gap += 0.0 if left <= goal else left * left / 2
        if self.whole:
            free = problem.free(guess.z, problem.slope(guess))
            self.whitening = self._on(free) if free.any() else None
        return guess.z

    def dense(self, basis: Tensor | None) -> Tensor:
        """A matrix with enough correct digits serves for every set of free entries."""
        if basis is None:
            return self._matrix
        return basis.T @ self._matrix @ basis if self._is_resolved else super().dense(basis)

    def product(self, vector: Tensor) -> Tensor:
        return self._matrix @ vector if self._is_resolved else super().product(vector)

    def size(self, slope: Tensor) -> float:
        assert self.whole is not None
        return norm(slope @ self.whole.basis)

    def solve(self, free: Tensor, right: Tensor, rtol: float) -> Tensor:
        return self._on(free).newton_step(-right) if free.any() else right

    @functools.cached_property
    def _matrix(self) -> Tensor:
        return self.hessian.dense(None)

    def _on(self, free: Tensor) -> Whitening:
        if not (self._last and torch.equal(self._last[0], free)):
            self._last = free, self.whitened(self.dense, moves=free.to(self.diagonal))
        return self._last[1]


def round_off(x: Tensor, diagonal: Tensor, loss: float, size: float) -> tuple[float, float]:
    """Rounding x moves the outputs. That puts a floor under the gap, and noise in the loss."""
    floor = dot(diagonal, x.square()) * EPS**2
    return floor, 4 * (floor + math.sqrt(floor * abs(loss)) + EPS * (abs(loss) + size))
