"""The direct solver: plain Newton's method on all rows in float64, to that precision's limit.

The estimators run it on small problems, where the cost of a call outweighs its arithmetic. And
certification runs it on any problem whose claim the cheaper checks cannot confirm.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ..core.devices import converted
from ..core.report import Status, without_solve
from ..core.vectors import dot
from ..method.iterate import Iterate
from ..method.state import Progress, RunState
from ..method.step import Claim, Ending, Solution, Step
from ..method.stopping import VANISHING_FACTOR
from . import no_minimiser
from .float64 import ROUNDING_SHARE, PreciseProblem, PreciseSystem, Value

# A solve takes at most this many steps, or the second number if it has few parameters.
MAX_STEPS, MAX_CHEAP_STEPS, CHEAP_PARAMETERS = 25, 100, 100
MAX_TRIALS, BACKTRACK = 120, 1 / 8
# The solve ends at this share of `tol`. A factored solve is cheap to continue, and goes on to the
# second gap: a huge row can hold the decrement down for many steps, and then let go.
SHARE_OF_TOL, FACTORED_GAP = 1e-3, 1e-13
# A factored Hessian is reused while each decrement is below this share of the one before.
REUSE_CONTRACTION = 0.02
# A step length is taken once the slope has shrunk to this share: the strong Wolfe condition.
FLAT_ENOUGH = 0.25
# A failed search shows a kink only if the decrement is this many times the noise in the loss.
CLEAR_OF_NOISE = 1e4
# Beyond this many times, it shows nothing: the curvature has underflowed, as on saturated logits.
WILD_FORECAST = 1e30
KINK_TEST_EVERY = 5  # Steps. Among many rows' kinks a search does not fail, and the solve crawls.


@dataclass(frozen=True)
class DirectSolver:
    """One call takes all of its Newton steps, and counts each as an iteration."""

    most_steps: int

    def iterate(self, at: Iterate) -> Step:
        problem = PreciseProblem.at(at)
        start = problem.value(at.x) if at.x.any() else problem.origin
        ending, solution, steps = minimise(problem, start, at.tol, self.most_steps)
        progress = Progress(iteration=at.progress.iteration + steps, passes=at.passes)
        report = without_solve(progress.iteration, solution.loss, at.passes, Status.RUNNING)
        report = replace(report, accepted=True, loss_is_estimate=False)
        # After any other ending, Algorithm 5.1 goes on from here.
        is_final = ending in (Ending.SOLVED, Ending.DIVERGING)
        x, claim = converted(solution.x, at.x), Claim(ending, None, solution) if is_final else None
        return Step(x, start.loss, RunState([progress]), report, claim)


def minimise(
    problem: PreciseProblem, here: Value, tol: float, most_steps: int = MAX_CHEAP_STEPS
) -> tuple[Ending, Solution, int]:
    """How it has ended, where, and after how many steps."""
    factored = problem.objective.can_factor
    goal = min(SHARE_OF_TOL * tol, FACTORED_GAP if factored else math.inf)
    most_steps = min(most_steps, MAX_CHEAP_STEPS if len(here.x) <= CHEAP_PARAMETERS else MAX_STEPS)
    ending, last, steps, system = Ending.SLOW, math.inf, 0, None
    may_reuse = False
    while ending is Ending.SLOW and steps < most_steps:
        step, steps = system.step(here) if system and may_reuse else None, steps + 1
        if not system or step is None or not -dot(step, here.gradient) < REUSE_CONTRACTION * last:
            step = (system := problem.system(here)).step(here)
        further_gap = system.further_gap
        decrement, (floor, noise) = -dot(step, here.gradient), system.round_off(here.x, here.loss)
        if (diverging := _diverging(problem, system, here, step, goal)) is not None:
            return Ending.DIVERGING, _unbounded(here, step, diverging), steps
        is_small = decrement <= goal * abs(here.loss)
        if not (is_small or last / 2 <= decrement <= noise or abs(here.loss) <= floor):
            found, has_flattened = _search(problem, here, step, noise)
            if not has_flattened:  # Far along a flat direction, round-off looks like kinks.
                noise = max(noise, system.round_off(found.x, found.loss)[1])
                ending = Ending.KINK if decrement > CLEAR_OF_NOISE * noise else Ending.SOLVED
                if decrement > WILD_FORECAST * noise:
                    ending = Ending.STUCK
            elif steps % KINK_TEST_EVERY == 0 and _has_jump(problem, here, found, decrement, noise):
                ending = Ending.KINK
            # A step that gains more than its forecast has left some of the curvature behind.
            may_reuse = factored and here.loss - found.loss < 0.6 * decrement + noise
            here, last = found, decrement
        elif better := _along_null(problem, system, here, noise):
            here, last, may_reuse = better, math.inf, False
        else:
            ending = Ending.SOLVED
    assert system is not None
    assert step is not None
    may_diverge = ending is Ending.SOLVED and not problem.penalty.covers_weights
    if may_diverge and (diverging := no_minimiser.after_solve(problem, system, here)) is not None:
        return Ending.DIVERGING, _unbounded(here, step, diverging), steps
    whitening, gap = system.whitening, decrement / 2 + further_gap + ROUNDING_SHARE * floor
    gap += whitening.null_doubt(here.x, here.gradient) if whitening else 0.0
    evidence = f"Newton's method in float64, with {'the whole Hessian' if factored else 'CG'},"
    return ending, Solution(here.x, here.loss, gap, evidence, whitening), steps


def _unbounded(here: Value, step: Tensor, diverging: Tensor) -> Solution:
    return Solution(here.x, here.loss, -dot(step, here.gradient), "", diverging=diverging)


def _diverging(
    problem: PreciseProblem, system: PreciseSystem, here: Value, step: Tensor, goal: float
) -> Tensor | None:
    decrement, size = -dot(step, here.gradient), abs(here.loss)
    if decrement > size / 8 and (size < problem.loss_at_origin * VANISHING_FACTOR or here.loss < 0):
        return no_minimiser.as_a_whole(
            lambda x: problem.value(x).loss, here.x, here.loss, problem.penalty, 1e-30 * size
        )
    if decrement <= max(no_minimiser.TAIL_GAP, goal) * size and not problem.penalty.covers_weights:
        return no_minimiser.in_part(problem, system, here)
    return None


def _has_jump(
    problem: PreciseProblem, near: Value, far: Value, decrement: float, noise: float
) -> bool:
    """Bisect a step that fell far short of its forecast. A jump stays whole in one half."""
    step, decrease = far.x - near.x, near.loss - far.loss
    if problem.objective.is_smooth or not CLEAR_OF_NOISE * noise < decrease < decrement / 100:
        return False

    def change(ends: tuple[Value, Value]) -> float:
        return abs(dot(step, ends[1].gradient - ends[0].gradient))

    lopsided = 0  # Splits in a row. A smooth slope's change, like round-off, falls in both halves.
    for splits in range(40):
        middle = problem.value((near.x + far.x) / 2)
        other, (near, far) = sorted([(near, middle), (middle, far)], key=change)
        lopsided = lopsided + 1 if 0 < change((near, far)) > 1000 * change(other) else 0
        if lopsided == 20 or splits - lopsided == 20:
            break
    return lopsided == 20


def _along_null(
    problem: PreciseProblem, system: PreciseSystem, here: Value, noise: float
) -> Value | None:
    """A clearly better point along directions with no curvature: down a linear tail, or else
    where the penalty is least."""
    if not (system.whitening and (null := system.whitening.null).numel()):
        return None
    if (step := system.whitening.null_step(here.gradient, here.loss)) is not None:
        found = _search(problem, here, step, noise)[0]
    else:
        pulls = null.T * problem.penalty.l2
        pull = pulls @ problem.penalty.centred(here.x)
        found = problem.value(here.x - null @ torch.linalg.pinv(pulls @ null) @ pull)
    return found if here.loss - found.loss > system.round_off(found.x, here.loss)[1] else None


def _search(problem: PreciseProblem, here: Value, step: Tensor, noise: float) -> tuple[Value, bool]:
    """A point where the slope has flattened. If there is none, the best point and False."""
    first_slope, best = dot(step, here.gradient), here
    longest = box.longest(here.x, step) if (box := problem.penalty.box) else math.inf
    short, t, long = 0.0, min(1.0, longest), math.inf
    for _ in range(MAX_TRIALS):
        x = here.x.add(step, alpha=t)
        trial = problem.value(box.landed(here.x, x) if box else x)
        slope = dot(step, trial.gradient)
        if not (trial.loss <= best.loss + noise and slope <= -FLAT_ENOUGH * first_slope):
            long = t
        elif slope >= FLAT_ENOUGH * first_slope or t == longest:
            return trial, True
        else:
            short, best = t, trial
        if long == math.inf:
            t = min(2 * t, longest)
        elif short:
            t = (short + long) / 2
        else:
            t = long * BACKTRACK
        if torch.equal(here.x.add(step, alpha=t), best.x) or t in (short, long):
            break
    return best, long == math.inf
