"""Algorithm 5.1 of the paper. Its other algorithms and our defaults differ only in their parts."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Literal

from ..core.errors import NonFiniteLoss
from ..core.protocols import Gradient, Sample
from ..core.report import Status, StepReport
from ..core.vectors import norm
from .iterate import Iterate
from .numerics.cg import Solve
from .parts.damping import Damping
from .parts.forcing import Forcing, ForcingState
from .parts.line_search import LineSearch, Trial
from .parts.sample_sizes import measured_sizes
from .parts.sampling import GradientRule, HessianRule
from .recovery import Retreat, fresh_start, halfway_back
from .state import RunState
from .step import Claim, Step
from .stopping import judge
from .system import InverseState, Preconditioner, System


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
        """One iteration of Algorithm 5.1."""
        # 1. Choose the forcing term.
        eta = self.forcing.term(at.state[ForcingState])
        # 2. Estimate the gradient to within `t eta |g|`.
        gradient = self.gradient_sample.estimate(at, relative_error=at.step_length * eta)
        if at.state[Retreat].is_needed(at, gradient):  # Not in the paper, whose f is exact.
            return at.state[Retreat].step(at, gradient)
        if back := halfway_back(at, gradient) or fresh_start(at, gradient):
            return back
        _check_finite(gradient)
        # 3. Estimate the Hessian on a sample.
        system = self._newton_system(at, gradient, self.hessian_sample.draw(at, eta, gradient))
        # 4. Solve `H s = -g` by CG, to a residual of `eta |g|`.
        solve = system.newton_step(at, gradient, eta)
        # 5. Test the step `t s`, and choose the next t.
        trial = self.line_search.search(at, gradient, solve.solution)
        return _conclude(at, eta, gradient, system, solve, trial)

    def _newton_system(self, at: Iterate, gradient: Gradient, sample: Sample) -> System:
        exact, last = self.curvature == "hessian", at.state[InverseState]
        curvature = at.point.curvature(sample, gauss_newton=not exact)
        damped = self.damping.damp(at, gradient, curvature)
        if not exact:  # A damped iteration cannot end the run, so a rough matrix is enough.
            curvature = curvature.approximated(damped.shift, rough=damped.strength > 0)
        inverse = last.inverse
        if last.is_due(damped):
            inverse = self.preconditioner.build(curvature, damped.shift, at)
        is_new = inverse is not last.inverse
        return System(sample, curvature, damped, inverse, is_new, self.max_cg_iterations)


def _check_finite(gradient: Gradient) -> None:
    if not math.isfinite(gradient.loss):
        raise NonFiniteLoss(f"The loss is {gradient.loss} at the current parameters.")
    if not math.isfinite(norm(gradient.value)):
        raise NonFiniteLoss("The loss is finite at the current parameters, but not its gradient.")


def _conclude(
    at: Iterate, eta: float, gradient: Gradient, system: System, solve: Solve, trial: Trial
) -> Step:
    """Take the step if it was accepted, and collect each part's record."""
    x, grad_norm = at.x + trial.length * trial.direction, norm(at.slope(gradient))
    if trial.accepted and not math.isfinite(norm(x)):
        trial = replace(trial, accepted=False, end_loss=trial.start_loss)
    sizes = measured_sizes(at, gradient, system, solve, trial)
    progress, ending = judge(at, gradient, system, solve, trial, sizes.sufficient_size)
    records = [
        progress,
        sizes,
        at.state[ForcingState].after(eta, grad_norm),
        at.state[Retreat].after(at, gradient, trial),
        system.record(at, solve),
        trial.record(at, solve.decrement, keeps_trail=not progress.idle),
    ]
    if system.damped.state:
        records.append(system.damped.state)
    report = StepReport(
        iteration=progress.iteration,
        loss=trial.end_loss,
        loss_is_estimate=at.changing or not trial.exact,
        grad_norm=grad_norm,
        gap=progress.gap,
        step_length=trial.length,
        accepted=trial.accepted,
        forcing=eta,
        damping=system.damped.strength + system.damped.anchor,
        cg_iterations=solve.iterations,
        gradient_sample_size=gradient.size,
        hessian_sample_size=system.sample.size,
        accuracy_rounds=gradient.rounds,
        passes=progress.passes,
        status=Status.RUNNING,
        gradient_accuracy=gradient.accuracy,
        required_accuracy=gradient.required_accuracy,
        required_sample_size=gradient.required_size,
    )
    x = at.settled(x, was_tried=True) if trial.accepted else at.x
    return Step(x, trial.start_loss, RunState(records), report, ending and Claim(ending, system))
