"""The one iteration. The paper's algorithms and the default differ only in their parts."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Literal, Protocol

from torch import Tensor

from .cg import Solve, conjugate_gradient
from .damping import Damped, Damping
from .forcing import Forcing
from .iterate import Iterate, norm
from .line_search import LineSearch, Trial
from .memory import Memory
from .protocols import Curvature, Gradient, Inverse, NonFiniteLoss, Sample
from .report import Status, StepReport, without_solve
from .sampling import GradientRule, HessianRule
from .stopping import judge

# Without a preconditioner the residual says little about the decrement, so a solve that may end
# the run goes to this power of the dtype's precision.
BLIND_TRUST_POWER = 0.6


class Preconditioner(Protocol):
    def build(self, curvature: Curvature, shift: Tensor, at: Iterate) -> Inverse | None:
        """Approximate `curvature + diag(shift)`, or return None to run CG as it is."""


@dataclass(frozen=True)
class Step:
    x: Tensor
    start_loss: float
    memory: Memory
    report: StepReport


@dataclass(frozen=True)
class System:
    """The Newton system of one iteration."""

    sample: Sample
    curvature: Curvature
    damped: Damped
    inverse: Inverse | None


@dataclass(frozen=True, kw_only=True)
class Method:
    """A choice of parts."""

    forcing: Forcing
    gradient_sample: GradientRule
    hessian_sample: HessianRule
    curvature: Literal["hessian", "gauss-newton"]
    damping: Damping
    preconditioner: Preconditioner
    max_cg_iterations: int
    line_search: LineSearch

    def iterate(self, at: Iterate) -> Step:
        """Steps 1 to 5 of Algorithm 5.1."""
        eta = self.forcing.term(at.memory)
        gradient = self.gradient_sample.estimate(at, relative_error=at.step_length * eta)
        if _misled(at, gradient):
            return _retreat(at, gradient)
        _check_finite(gradient)
        system = self._newton_system(at, gradient, self.hessian_sample.draw(at, eta, gradient))
        solve = self._solve(at, system, gradient, eta)
        trial = self.line_search.search(at, gradient, solve.solution)
        return _conclude(at, eta, gradient, system, solve, trial)

    def _newton_system(self, at: Iterate, gradient: Gradient, sample: Sample) -> System:
        exact = self.curvature == "hessian"
        curvature = at.point.curvature(sample, gauss_newton=not exact)
        damped = self.damping.damp(at, gradient, curvature)
        curvature = curvature if exact else curvature.cheapened(damped.shift, rough=damped.hides)
        inverse = at.memory.inverse
        # Rebuilding once CG has spent as much as a build costs wastes at most half of the work.
        # The stop test, for which the damping goes off, also needs an inverse that it can trust.
        testing = at.memory.was_damped and not damped.strength
        if inverse is None or at.memory.inverse_debt >= inverse.cost or testing:
            inverse = self.preconditioner.build(curvature, damped.shift, at)
        stale = damped.strength and inverse is at.memory.inverse
        if inverse and (stale or not inverse.trust):
            damped = replace(damped, hides=True)
        return System(sample, curvature, damped, inverse)

    def _solve(self, at: Iterate, system: System, gradient: Gradient, eta: float) -> Solve:
        shift, inverse = system.damped.shift, system.inverse
        may_stop = not (system.damped.hides or at.changing)
        affordable = (at.meter.left - gradient.size) / max(system.sample.size, 1)
        solve = conjugate_gradient(
            lambda vector: system.curvature(vector).addcmul_(shift, vector),
            -gradient.value,
            rtol=eta,
            max_iterations=max(1, int(min(self.max_cg_iterations, affordable))),
            precondition=inverse.operator(shift) if inverse else None,
            anchor=system.damped.anchor,
            negligible=2 * at.stop_gap * abs(gradient.loss) if may_stop else 0.0,
            tight_rtol=inverse.trust if inverse else at.eps**BLIND_TRUST_POWER,
        )
        return solve if at.moves is None else replace(solve, solution=solve.solution * at.moves)


def _misled(at: Iterate, gradient: Gradient) -> bool:
    """Whether rows that earlier samples missed show that their steps have made things far worse."""
    first = at.memory.first_loss
    if at.memory.retreat is None or first is None:
        return False
    return not (gradient.loss <= first + abs(first) and math.isfinite(norm(gradient.value)))


def _retreat(at: Iterate, gradient: Gradient) -> Step:
    """Go back to before those steps, and on with all rows."""
    last = at.memory
    assert last.retreat is not None
    assert last.first_loss is not None
    passes = last.passes + at.meter.used / at.size
    memory = Memory(iteration=last.iteration + 1, passes=passes, gradient_size=at.size)
    report = without_solve(memory.iteration, last.first_loss, passes, Status.RUNNING)
    report = replace(report, accepted=True, gradient_sample_size=gradient.size)
    return Step(last.retreat, gradient.loss, memory, report)


def _check_finite(gradient: Gradient) -> None:
    if not math.isfinite(gradient.loss):
        raise NonFiniteLoss(f"The loss is {gradient.loss} at the current parameters.")
    if not math.isfinite(norm(gradient.value)):
        raise NonFiniteLoss("The loss is finite at the current parameters, but not its gradient.")


def _conclude(
    at: Iterate, eta: float, gradient: Gradient, system: System, solve: Solve, trial: Trial
) -> Step:
    """Take the step if it was accepted, and write down what it showed."""
    last, damped = at.memory, system.damped
    step = trial.length * trial.direction
    x = at.x + step
    if trial.accepted and not math.isfinite(norm(x)):
        trial = replace(trial, accepted=False, end_loss=trial.start_loss)
    verdict = judge(at, gradient, system.curvature, solve, trial, damped.hides)
    grad_norm = norm(gradient.value)
    fresh = system.inverse is not last.inverse

    memory = Memory(
        iteration=last.iteration + 1,
        passes=last.passes + at.meter.used / at.size,
        status=verdict.status,
        step_length=trial.next_length if at.max_step else last.step_length,
        step=step if trial.accepted and trial.exact else None,
        trail=trial.trail if trial.accepted and not verdict.idle else None,
        retreat=_retreat_point(at, gradient, trial),
        best_length=trial.best_length,
        first_loss=trial.start_loss if last.first_loss is None else last.first_loss,
        first_grad_norm=last.first_grad_norm or grad_norm,
        grad_norm=grad_norm,
        contraction=grad_norm / last.grad_norm if last.grad_norm else 1.0,
        gap=verdict.gap,
        gap_contraction=verdict.gap / last.gap if 0 < last.gap < math.inf else 1.0,
        decrement=solve.decrement,
        forcing=eta,
        gradient_size=gradient.size,
        sufficient_size=verdict.sufficient_size,
        hessian_size=system.sample.size,
        curvature_ratio=_curvature_ratio(at, system, solve, trial),
        was_damped=damped.strength > 0,
        damping={} if trial.restarts else damped.notes,
        inverse=None if trial.restarts else system.inverse,
        inverse_debt=solve.iterations * system.sample.size + (0 if fresh else last.inverse_debt),
        best_loss=min(last.best_loss, trial.start_loss) if gradient.size == at.size else math.inf,
        best_gap=min(last.best_gap, verdict.gap),
        idle=verdict.idle,
    )
    report = StepReport(
        iteration=memory.iteration,
        loss=trial.end_loss,
        loss_is_estimate=at.changing or not trial.exact,
        grad_norm=grad_norm,
        gap=verdict.gap,
        step_length=trial.length,
        accepted=trial.accepted,
        forcing=eta,
        damping=damped.strength + damped.anchor,
        cg_iterations=solve.iterations,
        gradient_sample_size=gradient.size,
        hessian_sample_size=system.sample.size,
        accuracy_rounds=gradient.rounds,
        passes=memory.passes,
        status=verdict.status,
    )
    return Step(x if trial.accepted else at.x, trial.start_loss, memory, report)


def _retreat_point(at: Iterate, gradient: Gradient, trial: Trial) -> Tensor | None:
    if trial.exact or gradient.size == at.size:
        return None
    return at.x if at.memory.retreat is None else at.memory.retreat


def _curvature_ratio(at: Iterate, system: System, solve: Solve, trial: Trial) -> float:
    """The true curvature along the Newton direction over the sample's, damping in both."""
    if system.sample.size == at.size or not solve.decrement > 0:
        return 1.0
    if trial.curvature is None:  # Blame the sample for the whole overshoot.
        return 1 / max(trial.best_length, 1e-3)
    damping = float((system.damped.shift - at.decay) @ solve.solution.square())
    return (trial.curvature + damping) / solve.decrement
