"""The Newton system of one iteration: its matrix, its preconditioner and its solve."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Protocol, TypeVar

from torch import Tensor

from ..core.protocols import Curvature, Gradient, Inverse, Sample
from ..core.records import saved_as
from .iterate import Iterate
from .numerics.cg import Exit, Solve, conjugate_gradient
from .numerics.subproblem import ByProducts, Subproblem
from .parts.damping import Damped
from .state import PartState

# Without a preconditioner a small residual says little about the Newton decrement. So a solve that
# may end the run goes on until the relative residual is the dtype's precision to this power.
UNPRECONDITIONED_POWER = 0.6

Kind = TypeVar("Kind")


def is_resolved(inverse: Inverse | None) -> bool:
    """An inverse may say that all its eigenvalues are well above round-off and the damping."""
    return getattr(inverse, "is_resolved", False)


class Preconditioner(Protocol):
    def build(self, curvature: Curvature, shift: Tensor, at: Iterate) -> Inverse | None:
        """Approximate `curvature + diag(shift)`, or return None to run CG as it is."""


@dataclass(frozen=True)
class NoPreconditioner:
    """Plain CG, as in the paper."""

    def build(self, curvature: Curvature, shift: Tensor, at: Iterate) -> None:
        return None


@dataclass(frozen=True)
class AutoPreconditioner:
    """The best preconditioner that is affordable for the model's type and shape."""

    def build(self, curvature: Curvature, shift: Tensor, at: Iterate) -> Inverse | None:
        return at.point.preconditioner(curvature).build(curvature, shift, at)


@saved_as("inverse")
@dataclass(frozen=True, kw_only=True)
class InverseState(PartState):
    """The preconditioner's factors, which are reused for several iterations."""

    inverse: Inverse | None = None
    rows_spent: float = 0.0  # Rows used in Hessian products since it was built.
    was_damped: bool = False  # Whether the last system was damped.

    def inverse_of_class(self, kind: type[Kind]) -> Kind | None:
        """The saved inverse if it has this class, so that a rebuild can reuse parts of it."""
        return self.inverse if isinstance(self.inverse, kind) else None

    def is_due(self, damped: Damped) -> bool:
        """Whether to rebuild the preconditioner.

        Rebuilding once CG has spent as much as a build costs wastes at most half of the work. It is
        also rebuilt when the damping is switched off, since the stop test then relies on it.
        """
        if self.inverse is None or self.rows_spent >= self.inverse.cost:
            return True
        return self.was_damped and not damped.strength and not is_resolved(self.inverse)

    def for_new_penalty(self) -> InverseState:
        return replace(self, was_damped=False)


@dataclass(frozen=True)
class System:
    """`(curvature + damping) s = -g`, with `inverse` as its preconditioner."""

    sample: Sample
    curvature: Curvature
    damped: Damped
    inverse: Inverse | None
    is_new_inverse: bool
    max_iterations: int

    @property
    def measures_gap(self) -> bool:
        """Whether the stop test may use this system's decrement as the Newton decrement."""
        return not self.damped.strength and (self.inverse is None or self.inverse.trust > 0)

    def newton_step(self, at: Iterate, gradient: Gradient, eta: float) -> Solve:
        """A solve that may end the run is made more exact, and leaves rows for the line search."""
        may_stop = self.measures_gap and not (at.changing or at.point.is_checked)
        negligible = 2 * at.stop_gap * abs(gradient.loss) if may_stop else 0.0
        trust = self.inverse.trust if self.inverse else at.eps**UNPRECONDITIONED_POWER
        return self.solve(at, gradient.value, eta, negligible, trust, reserved=gradient.size)

    def solve(
        self,
        at: Iterate,
        gradient: Tensor,
        rtol: float,
        negligible: float = 0.0,
        tight_rtol: float = 0.0,
        reserved: int = 0,
    ) -> Solve:
        shift, masked = self.damped.shift, at.penalty.masked
        inverse = self.inverse.operator(shift) if self.inverse else None
        affordable = (at.meter.left - reserved) / max(self.sample.size, 1)
        most = max(1, int(min(self.max_iterations, affordable)))

        def times(vector: Tensor) -> Tensor:
            return masked(self.curvature(vector).addcmul_(shift, vector))

        if box := at.penalty.box:
            restricted = getattr(self.inverse, "restricted", None)
            model = ByProducts(times, inverse or Tensor.clone, most, restricted)
            problem = Subproblem.of_step(model, at.x, gradient, at.penalty.moves, box)
            return _within_bounds(problem, model, rtol, negligible, tight_rtol)
        return conjugate_gradient(
            times,
            masked(-gradient),
            rtol=rtol,
            max_iterations=most,
            precondition=(lambda residual: masked(inverse(residual))) if inverse else None,
            anchor=self.damped.anchor,
            negligible=negligible,
            tight_rtol=tight_rtol,
        )

    def record(self, at: Iterate, solve: Solve) -> InverseState:
        earlier = 0 if self.is_new_inverse else at.state[InverseState].rows_spent
        return InverseState(
            inverse=self.inverse,
            rows_spent=earlier + solve.iterations * self.sample.size,
            was_damped=self.damped.strength > 0,
        )


def _within_bounds(
    problem: Subproblem, model: ByProducts, rtol: float, negligible: float, tight_rtol: float
) -> Solve:
    """Like `conjugate_gradient`. The decrement is twice the model's decrease."""
    guess = problem.minimise(problem.start, goal := rtol * problem.size(problem.start))
    if -2 * guess.change < negligible:
        guess = problem.minimise(guess, goal := min(goal, tight_rtol * math.sqrt(negligible)))
    reason = Exit.SOLVED if problem.size(guess) <= goal else Exit.MAX_ITERATIONS
    return Solve(guess.z, abs(2 * guess.change), model.products, reason)
