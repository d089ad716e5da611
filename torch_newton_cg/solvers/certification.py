"""The one place where a solver's claim becomes a status.

Round-off, a sampled Hessian or a truncated solve can each hide a direction in which the loss still
falls. So a claim needs evidence, and we take the cheapest that suffices:

1. The solver's own, if it works in float64, or if a head shows no sign of trouble.
2. One gradient in float64, and the bound that an L2 penalty gives with it.
3. The Newton decrement of that gradient, if there is no sign of trouble.
4. A new solve by the direct solver, which also moves the run to any better point.
"""

from __future__ import annotations

import math
import warnings
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from ..core.devices import converted
from ..core.errors import BudgetSpent
from ..core.report import Status
from ..core.vectors import norm
from ..method.abilities import KnownRows, SingleLayer
from ..method.float64 import Estimate
from ..method.iterate import Iterate
from ..method.numerics.cg import Solve
from ..method.state import Progress, RunState
from ..method.step import Ending, Solution, Step
from ..method.system import System
from . import no_minimiser
from .direct import CHEAP_PARAMETERS, minimise
from .float64 import PreciseProblem, Value

# CONVERGED promises a gap within 10 times `tol`. Our own measure of it gets a margin.
ALLOWED_GAP = 5
# A loss is zero to round-off if the best fit misses the targets by at most the first number of
# their ulps, and the parameters, as their dtype holds them, by at most the second.
BEST_ULPS, STORED_ULPS = 4, 100
CHECK_RESIDUAL = 0.1  # Of CG in a check, as a share of the gradient that `tol` permits.
MOST_NAMED = 256  # Of the entries that grow without bound.

# The status for a claim that cannot be checked. Any other leaves the run going.
UNCHECKED = {
    Ending.SOLVED: Status.CONVERGED,
    Ending.STUCK: Status.STALLED,
    Ending.NOISE_FLOOR: Status.NOISE_FLOOR,
}


@dataclass(frozen=True)
class Verdict:
    status: Status
    evidence: str = ""
    gap: float | None = None  # The relative gap, if it corrects the solver's.
    better: Value | None = None  # Where the parameters should go.
    diverging: Tensor | None = None


def certify(at: Iterate, step: Step) -> Step:
    claim = step.claim
    assert claim is not None
    try:
        if claim.solution:
            verdict = _diverges_beside_l1(at, claim.solution) or _from_solution(
                at, PreciseProblem.at(at), claim.ending, claim.solution, None
            )
        elif claim.ending is Ending.DIVERGING:
            verdict = _diverges(at, step)
        else:
            assert claim.system is not None
            verdict = _from_estimate(at, step, claim.ending, claim.system)
    except BudgetSpent:
        verdict = Verdict(Status.MAX_PASSES)
    return _with_verdict(at, step, verdict)


def _from_estimate(at: Iterate, step: Step, ending: Ending, system: System) -> Verdict:
    def unchecked(reason: str) -> Verdict:
        evidence = f"The gap was about {step.report.gap:.0e} before the last Newton step. {reason}"
        return Verdict(UNCHECKED.get(ending, Status.RUNNING), evidence)

    is_noisy = ending is Ending.NOISE_FLOOR or (at.size == 1 and step.report.loss_is_estimate)
    if is_noisy or not at.max_step:
        return unchecked("It cannot be checked, since the loss is noisy or lr is 0.")
    allowed = at.tol * abs(step.report.loss)
    estimate = Estimate(step.x - at.x, system.curvature, system.inverse, at.penalty, allowed)
    doubt = "the solver is stuck" if ending is Ending.STUCK else at.point.doubt(estimate)
    if not doubt and isinstance(at.point, KnownRows):
        return unchecked("No sign of trouble was found.")
    if isinstance(objective := at.point.precise(), str):
        skipped = f"It could not be checked in float64, since {objective}."
        if ending is Ending.SOLVED:
            warnings.warn(f"Convergence rests on an estimate. {skipped}", stacklevel=2)
        return unchecked(skipped)
    if ending is Ending.SLOW and not objective.can_factor:
        return Verdict(Status.RUNNING)
    start = (problem := PreciseProblem(objective, at)).value(step.x)
    if not math.isfinite(start.loss + norm(start.gradient)):
        return unchecked("In float64 the loss is not finite, or the parameters are changed.")

    doubt = "the solver is slow" if ending is Ending.SLOW else doubt
    if verdict := _by_bound(at, problem, start, system if doubt else None):
        return verdict
    if not doubt:
        return _by_decrement(at, start, system)
    verdict = _by_new_solve(at, problem, start, ending)
    return replace(verdict, evidence=f"{verdict.evidence} It was solved again because {doubt}.")


def _by_bound(
    at: Iterate, problem: PreciseProblem, start: Value, system: System | None
) -> Verdict | None:
    """The bound holds at any point, and tightens near the optimum. `system` gives steps to there.

    With few parameters, a new solve is cheaper than those steps.
    """
    here, last, objective = start, math.inf, problem.objective

    def bound_at(value: Value) -> float:
        slope = problem.penalty.unblocked(value.gradient, value.x)
        return objective.gap_bound(value.x, slope, problem.penalty)

    while (bound := bound_at(here)) < last / 4:
        gap = (start.loss - here.loss + bound) / (abs(start.loss) or 1.0)
        if gap <= ALLOWED_GAP * at.tol:
            evidence = f"The L2 penalty bounds the gap by {gap:.0e}, from a gradient in float64."
            return Verdict(Status.CONVERGED, evidence, gap)
        if system is None or len(here.x) <= CHEAP_PARAMETERS:
            break
        solve = _solve_at(at, system, here, CHECK_RESIDUAL)
        here, last = problem.value(here.x + converted(solve.solution, here.x)), bound
    return None


def _by_decrement(at: Iterate, start: Value, system: System) -> Verdict:
    """With the run's own Newton system."""
    loss = abs(start.loss)
    solve = _solve_at(at, system, start, 1.0, 2 * at.tol * loss, CHECK_RESIDUAL)
    if not (solve.is_complete and solve.decrement < 2 * at.tol * loss):
        return Verdict(Status.RUNNING)
    gap = solve.decrement / 2 / loss
    evidence = f"The Newton decrement of a gradient in float64 puts the gap at {gap:.0e}."
    return Verdict(Status.CONVERGED, evidence, gap)


def _solve_at(at: Iterate, system: System, value: Value, *tolerances: Any) -> Solve:
    there = replace(at, x=converted(value.x, at.x))
    return system.solve(there, converted(value.gradient, at.x), *tolerances)


def _by_new_solve(at: Iterate, problem: PreciseProblem, start: Value, claimed: Ending) -> Verdict:
    ending, solution, _ = minimise(problem, start, at.tol)
    is_claimed = claimed is Ending.SOLVED
    verdict = _from_solution(at, problem, ending, solution, start, is_claimed)
    is_final = verdict.status in (Status.CONVERGED, Status.NO_MINIMISER)
    if is_final or not isinstance(at.point, SingleLayer):
        return verdict
    # The run may have strayed to where the logits are saturated, or mostly round-off.
    if not math.isfinite(problem.origin.loss):
        return verdict
    second_ending, second, _ = minimise(problem, problem.origin, at.tol)
    if not second.loss <= solution.loss + ALLOWED_GAP * at.tol * abs(solution.loss):
        was_round_off = verdict.status is Status.NOT_SMOOTH and second_ending is Ending.SOLVED
        return replace(verdict, status=Status.STALLED) if was_round_off else verdict
    return _from_solution(at, problem, second_ending, second, start)


def _from_solution(
    at: Iterate,
    problem: PreciseProblem,
    ending: Ending,
    solution: Solution,
    start: Value | None,
    is_claimed: bool = False,
) -> Verdict:
    """Judge the parameters as their dtype holds them: at `start`, unless the solution is better."""

    def gap_at(value: Value) -> float:
        return abs(value.loss - solution.loss) + solution.gap

    def is_close(value: Value) -> bool:
        return gap_at(value) <= ALLOWED_GAP * at.tol * abs(value.loss) < math.inf

    stored = start
    if stored is None or not is_close(stored):
        rounded = _rounded(problem, solution, at.x.dtype)
        stored = (
            rounded if stored is None or rounded.loss < stored.loss or is_close(rounded) else stored
        )
    gap, better = gap_at(stored) / (abs(stored.loss) or 1.0), None if stored is start else stored
    evidence = f"{solution.evidence} puts the gap at {gap:.0e}."
    if ending is Ending.DIVERGING:
        return replace(_no_minimiser(solution.diverging), gap=gap, better=better)
    if is_close(stored) and (ending is Ending.SOLVED or is_claimed):
        return Verdict(Status.CONVERGED, evidence, gap, better)
    if _is_zero(at, problem, solution.loss, stored.loss):
        return Verdict(Status.CONVERGED, "The loss is zero to round-off.", 0.0, better)
    if ending is Ending.KINK and not problem.objective.is_smooth:
        evidence = "In float64, the slope along a Newton step jumps and never flattens."
        return Verdict(Status.NOT_SMOOTH, evidence, gap, better)
    goes_on = ending in (Ending.SLOW, Ending.STUCK) and start and stored.loss < start.loss
    return Verdict(Status.RUNNING if goes_on else Status.STALLED, evidence, gap, better)


def _rounded(problem: PreciseProblem, solution: Solution, dtype: torch.dtype) -> Value:
    """The best point near the solution that the parameters can hold."""
    candidates = [solution.x.to(dtype)]
    if dtype == solution.x.dtype:
        return Value(solution.x, solution.loss, solution.x)
    if solution.whitening:
        candidates.append(solution.whitening.rounded(solution.x, dtype))
    values = map(problem.value, candidates)
    return min(values, key=lambda value: value.loss if math.isfinite(value.loss) else math.inf)


def _is_zero(at: Iterate, problem: PreciseProblem, best: float, stored: float) -> bool:
    """The loss at the origin gives the targets' size. A deeper model's first loss may, too."""
    first = 0.0 if isinstance(at.point, SingleLayer) else abs(at.progress.first_loss or 0.0)
    ulp = at.eps**2 * max(problem.loss_at_origin, first)
    best_ulps = STORED_ULPS if at.x.dtype == torch.float64 else BEST_ULPS
    return abs(best) <= best_ulps**2 * ulp and abs(stored) <= STORED_ULPS**2 * ulp


def _diverges(at: Iterate, step: Step) -> Verdict:
    """Most such claims fail at once, so the test runs in the parameters' dtype first."""
    loss = step.start_loss

    def loss_at(x: Tensor) -> float:
        return loss + at.line(x - at.x, at.all_rows)(1.0).mean

    growing = no_minimiser.as_a_whole(loss_at, at.x, loss, at.penalty, at.eps**0.5 * abs(loss))
    if growing is not None and not isinstance(objective := at.point.precise(), str):
        problem = PreciseProblem(objective, at)
        x = converted(at.x, objective.like)
        growing = no_minimiser.as_a_whole(
            lambda x: problem.value(x).loss, x, loss, problem.penalty, 1e-30 * abs(loss)
        )
    return Verdict(Status.RUNNING) if growing is None else _no_minimiser(growing)


def _diverges_beside_l1(at: Iterate, solution: Solution) -> Verdict | None:
    """A duality gap says nothing of whether the unpenalised weights have a minimiser."""
    if at.penalty.l1 is None or at.penalty.covers_weights:
        return None
    free = replace(at.penalty, moves=at.penalty.unpenalised(torch.ones_like(at.x)))
    problem = PreciseProblem.at(replace(at, x=converted(solution.x, at.x), penalty=free))
    ending, found, _ = minimise(problem, problem.value(solution.x), at.tol)
    return _no_minimiser(found.diverging) if ending is Ending.DIVERGING else None


def _no_minimiser(diverging: Tensor | None) -> Verdict:
    evidence = "Far out along some unpenalised weights or biases, the loss still does not rise."
    return Verdict(Status.NO_MINIMISER, evidence, diverging=diverging)


def _with_verdict(at: Iterate, step: Step, verdict: Verdict) -> Step:
    x, state, report, progress = step.x, step.state, step.report, step.state[Progress]
    if verdict.better and not torch.equal(better := converted(verdict.better.x, x), x):
        x = at.settled(better, was_tried=False)
        # What the parts remember is of no use after such a jump.
        state = RunState()
        progress = Progress(iteration=progress.iteration, first_loss=progress.first_loss)
        report = replace(report, loss=verdict.better.loss, loss_is_estimate=False, accepted=True)
    status, entries = verdict.status, []
    if verdict.diverging is not None:
        entries = verdict.diverging.nonzero()[:MOST_NAMED, 0].tolist()
    evidence = "" if status is Status.RUNNING else verdict.evidence
    progress = replace(progress, status=status, passes=at.passes)
    progress = replace(progress, evidence=evidence, diverging=entries)
    gap = report.gap if verdict.gap is None else verdict.gap
    report = replace(report, status=status, gap=gap, passes=at.passes)
    return Step(x, step.start_loss, state.updated(progress), report)
