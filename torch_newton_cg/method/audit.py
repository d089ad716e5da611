"""A second opinion in float64, before a run ends.

The stop test works in the parameters' dtype, on a sampled Hessian and a truncated solve. Each can
hide a direction in which the loss still falls. The audit solves the problem anew from where the run
stands. It confirms the status, or corrects it and moves to the better point that it has found.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ..core.errors import BudgetSpent
from ..core.report import Status
from .iterate import Iterate, Step
from .precise import Ending, PreciseProblem, Solution, Value
from .state import Progress, RunState
from .system import System

# CONVERGED promises a gap within 10 times `tol`. The audit's own measure gets a margin.
ALLOWED_GAP = 5
# A run that has not ended is audited after every so many iterations, if its model is a single layer
# or if its steps lower the loss by less than the second number, as a share of it.
PATIENCE, CRAWL = 20, 1e-5
# A loss is zero to round-off if the best fit misses the targets by at most the first number of
# their ulps, and the parameters, as their dtype holds them, by at most the second.
BEST_ULPS, HELD_ULPS = 4, 100


@dataclass(frozen=True)
class Verdict:
    status: Status
    held: Value  # Where the parameters should be.
    gap: float  # The relative gap there.
    is_solved: bool
    least: float  # The lowest loss that was seen.


def audited(at: Iterate, step: Step, system: System, rescues: bool) -> Step:
    """With `rescues`, a run that is slow is audited too, and not only one that ends."""
    status, point = step.report.status, at.point
    decrease = step.start_loss - step.report.loss
    is_slow = point.is_single_layer or decrease < CRAWL * abs(step.start_loss)
    is_slow = is_slow and rescues and step.report.iteration % PATIENCE == 0
    if status is Status.RUNNING:
        is_due = is_slow and at.max_step >= 1 and not at.changing
    elif status is Status.NO_MINIMISER:
        is_due = point.is_single_layer
    else:
        is_due = status is not Status.NOISE_FLOOR
    is_noisy = at.size == 1 and step.report.loss_is_estimate
    if not is_due or is_noisy or not at.max_step:
        return step
    is_routine = status in (Status.CONVERGED, Status.RUNNING)
    if is_routine and not point.is_doubtful(system, at.decay, at.tol * abs(step.report.loss)):
        return step
    try:
        return _audit(at, step)
    except BudgetSpent:
        return _with_status(at, step, Status.MAX_PASSES, step.report.gap)


def _audit(at: Iterate, step: Step) -> Step:
    objective, claim = at.point.precise(), step.report.status
    if objective is None or (claim is Status.RUNNING and not objective.can_factor):
        return step
    moves = torch.ones_like(at.x) if at.moves is None else at.moves
    problem = PreciseProblem(objective, objective.widened(at.decay), objective.widened(moves))
    start = problem.value(objective.widened(step.x))
    if not (math.isfinite(start.loss) and start.gradient.isfinite().all()):
        return step
    verdict = _verdict(at, problem, start, start, claim)
    if at.point.is_single_layer and verdict.status not in (Status.CONVERGED, Status.NO_MINIMISER):
        # The run may have strayed to where the logits are saturated, or mostly round-off.
        origin = problem.value(start.x * (1 - problem.moves))
        if math.isfinite(origin.loss):
            second = _verdict(at, problem, start, origin, claim)
            is_better = second.status in (Status.CONVERGED, Status.NO_MINIMISER)
            is_better |= (
                second.is_solved > verdict.is_solved or second.held.loss < verdict.held.loss
            )
            # The first solve may have shown that the second has missed something.
            allowed = min(verdict.least, start.loss) + ALLOWED_GAP * at.tol * abs(start.loss)
            is_refuted = second.status is Status.CONVERGED and second.least > allowed
            verdict = second if is_better and not is_refuted else verdict
    if verdict.held is not start:
        step = _moved(at, step, verdict.held)
    return _with_status(at, step, verdict.status, verdict.gap)


def _verdict(
    at: Iterate, problem: PreciseProblem, start: Value, first: Value, claim: Status
) -> Verdict:
    """Solve from `first`, and judge the run that stands at `start`."""
    solution = problem.minimise(first, at.tol)
    ending, best = solution.ending, solution.end
    if claim is Status.NO_MINIMISER and ending in (Ending.NO_MINIMISER, Ending.UNFINISHED):
        return Verdict(claim, start, 1.0, False, best.loss)

    held, gap = start, max(solution.decrease, 0.0) + solution.gap
    if first is not start or gap > ALLOWED_GAP * at.tol * abs(start.loss):
        rounded = _rounded(problem, solution, at.x.dtype)
        rounded_gap = abs(rounded.loss - best.loss) + solution.gap
        gap = gap if first is start else abs(start.loss - best.loss) + solution.gap
        is_near = rounded_gap <= ALLOWED_GAP * at.tol * abs(rounded.loss) < math.inf
        if rounded.loss < start.loss or is_near:
            held, gap = rounded, rounded_gap
    is_close, is_solved = gap <= ALLOWED_GAP * at.tol * abs(held.loss), ending is Ending.SOLVED
    is_claimed = claim is Status.CONVERGED and first is start
    if ending is Ending.NO_MINIMISER:
        status = Status.NO_MINIMISER
    elif (is_close and (is_solved or is_claimed)) or _is_zero(at, problem, best.loss, held.loss):
        status = Status.CONVERGED
    elif ending is Ending.KINK and not at.point.is_smooth:
        status = Status.NOT_SMOOTH
    else:
        goes_on = ending is Ending.UNFINISHED and held.loss < start.loss
        status = Status.RUNNING if goes_on else Status.STALLED
    return Verdict(status, held, gap / abs(held.loss) if held.loss else 0.0, is_solved, best.loss)


def _rounded(problem: PreciseProblem, solution: Solution, dtype: torch.dtype) -> Value:
    """The best point near the solution that the parameters can hold."""
    x = solution.end.x
    if dtype == x.dtype:
        return solution.end
    candidates: list[Tensor] = [x.to(dtype)]
    if solution.whitening:
        candidates.append(solution.whitening.rounded(x, dtype))
    values = (problem.value(candidate.to(x.dtype)) for candidate in candidates)
    return min(values, key=lambda value: value.loss if math.isfinite(value.loss) else math.inf)


def _is_zero(at: Iterate, problem: PreciseProblem, best: float, held: float) -> bool:
    """The loss at the origin gives the targets' size. A deeper model's first loss may, too."""
    first = 0.0 if at.point.is_single_layer else abs(at.progress.first_loss or 0.0)
    ulp = at.eps**2 * max(problem.size, first)
    best_ulps = BEST_ULPS if at.x.dtype != problem.decay.dtype else HELD_ULPS
    return abs(best) <= best_ulps**2 * ulp and abs(held) <= HELD_ULPS**2 * ulp


def _moved(at: Iterate, step: Step, value: Value) -> Step:
    """What the parts remember is of no use after such a jump."""
    x = at.point.jump_to(value.x.to(at.x.dtype).to(at.x.device))
    last = step.state[Progress]
    progress = Progress(iteration=last.iteration, first_loss=last.first_loss)
    report = replace(step.report, loss=value.loss, loss_is_estimate=False, accepted=True)
    return Step(x, step.start_loss, RunState([progress]), report)


def _with_status(at: Iterate, step: Step, status: Status, gap: float) -> Step:
    """The report keeps the stop test's gap if the audit has confirmed it."""
    confirmed = status is step.report.status is Status.CONVERGED and gap <= ALLOWED_GAP * at.tol
    gap = step.report.gap if confirmed else gap
    progress = replace(step.state[Progress], status=status, passes=at.passes)
    report = replace(step.report, status=status, gap=gap, passes=at.passes)
    return replace(step, state=step.state.updated(progress), report=report)
