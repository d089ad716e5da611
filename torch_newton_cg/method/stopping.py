"""When Algorithm 5.1 claims an end. `solvers/certification.py` then decides the status."""

from __future__ import annotations

import math

from ..core.protocols import Curvature, Gradient
from ..core.vectors import dot
from .abilities import KnownRows, SingleLayer
from .iterate import Iterate
from .numerics.cg import Solve
from .parts.line_search import ROUND_OFF_ULPS, Trial
from .parts.sample_sizes import outlier_size
from .state import Progress
from .step import Ending
from .system import System

# An iteration is idle if neither the loss nor the gap improves.
IDLE_BEFORE_CHECK = 3  # Then the run checks whether round-off is the cause.
IDLE_BEFORE_STOP = 40  # Then it is stuck in any case.
# The decrement measures the gap only if this share of the curvature remains after the step. A row
# with a very large norm can dominate the Hessian, and then drop out of it once it is fitted.
LASTING_CURVATURE = 0.6
FAST_CONTRACTION = 0.05  # A closure's gap must have shrunk by this factor, or stopped improving.
# A closure is refined beyond `tol` only while each gap is below this share of the one before.
STILL_FALLING = 0.9
VANISHING_FACTOR = 1e-4  # A loss that still falls fast at this share of its start may diverge.
# A run is called slow after every so many iterations, if its model is a single layer or if its
# steps lower the loss by less than the second number, as a share of it.
PATIENCE, CRAWL = 20, 1e-5


def judge(
    at: Iterate,
    gradient: Gradient,
    system: System,
    solve: Solve,
    trial: Trial,
    sufficient_size: float,
) -> tuple[Progress, Ending | None]:
    """Estimate the gap `f - f*` at the step's start, and say why the run might end."""
    last, loss = at.progress, abs(trial.start_loss)
    # A convex loss cannot fall by more than its slope predicts, so any excess is noise.
    promised = -trial.length * dot(trial.direction, gradient.value)
    gap = max(solve.decrement / 2, min(trial.start_loss - trial.end_loss, promised))
    relative_gap = gap / loss if loss else (math.inf if gap else 0.0)
    idle = 0 if at.changing else _idle_iterations(at, gradient, trial, relative_gap)

    is_stationary = not (solve.decrement or at.slope(gradient).any())
    if at.changing:  # Solving one batch says nothing about the others.
        ending = None
    elif (
        _gap_is_small(at, trial, relative_gap)
        and (_gap_is_reliable(at, system, solve, trial, relative_gap, idle) or is_stationary)
        and _noise_is_negligible(at, gradient, sufficient_size)
    ):
        ending = Ending.SOLVED
    elif trial.noise and idle >= IDLE_BEFORE_CHECK and gap <= trial.noise:
        ending = Ending.NOISE_FLOOR
    else:
        ending = _at_round_off(at, system.curvature, gap, trial, idle)
        ending = ending or _worth_a_check(at, trial, relative_gap)
    progress = Progress(
        iteration=last.iteration + 1,
        passes=at.passes,
        first_loss=trial.start_loss if last.first_loss is None else last.first_loss,
        gap=relative_gap,
        gap_contraction=relative_gap / last.gap if 0 < last.gap < math.inf else 1.0,
        best_loss=min(last.best_loss, trial.start_loss) if gradient.size == at.size else math.inf,
        best_gap=min(last.best_gap, relative_gap),
        idle=idle,
    )
    return progress, ending


def _idle_iterations(at: Iterate, gradient: Gradient, trial: Trial, gap: float) -> int:
    last, loss = at.progress, trial.start_loss
    better_loss = loss < last.best_loss - 2 * trial.noise - at.eps * abs(loss)
    # Slow progress is expected with a sampled gradient, or when a small `lr` limits the step.
    excused = (gradient.size < at.size and not trial.noise) or trial.length == at.max_step < 0.1
    return 0 if better_loss or gap < last.best_gap / 2 or excused else last.idle + 1


def _gap_is_small(at: Iterate, trial: Trial, gap: float) -> bool:
    full_step = trial.accepted and trial.length >= 1
    is_known = trial.curvature is not None or at.point.is_checked
    return gap <= (at.stop_gap if full_step and is_known else at.tol)


def _gap_is_reliable(
    at: Iterate, system: System, solve: Solve, trial: Trial, gap: float, idle: int
) -> bool:
    """Whether CG solved the Newton system, and its quadratic model holds as far as the optimum."""
    if not (solve.iterations and solve.is_complete and system.measures_gap):
        return False
    if at.point.is_checked:
        return not idle
    # With a closure, users often want accurate parameters, whose error is the gap's square root.
    last_gap, is_closure = at.progress.gap, at.size == 1 and trial.exact
    if is_closure and max(at.tol**2, at.eps) < gap < STILL_FALLING * last_gap:
        return False
    if trial.curvature_left < LASTING_CURVATURE:
        return False
    # Without the rows' own curvatures, the only evidence is Newton's fast convergence.
    is_fast = gap <= FAST_CONTRACTION * last_gap < math.inf
    return isinstance(at.point, KnownRows) or is_fast or idle > 1


def _noise_is_negligible(at: Iterate, gradient: Gradient, sufficient: float) -> bool:
    if gradient.size == at.size:
        return True
    # Without a bound on each row's gradient, an unsampled row could change the mean by any amount.
    if not isinstance(at.point, KnownRows):
        return False
    return gradient.size >= max(sufficient / 2, outlier_size(gradient, at.point.kappa_g(False)))


def _vanished(at: Iterate, loss: float, factor: float) -> bool:
    return abs(loss) <= factor * abs(at.progress.first_loss or 0.0)


def _at_round_off(
    at: Iterate, curvature: Curvature, gap: float, trial: Trial, idle: int
) -> Ending | None:
    """Tell a loss that is zero to the dtype's precision from one that round-off has stalled."""
    loss = abs(trial.start_loss)
    if idle < IDLE_BEFORE_CHECK and not _vanished(at, loss, at.eps):
        return None
    nudge = ROUND_OFF_ULPS * at.eps * at.x
    floor = abs(dot(nudge, curvature.diagonal() * nudge))
    if max(gap, loss) <= floor and at.penalty.value(at.x) <= at.eps * floor:
        return Ending.SOLVED
    invisible = trial.length * gap <= floor + ROUND_OFF_ULPS * at.eps * loss
    if idle >= (IDLE_BEFORE_CHECK if invisible else IDLE_BEFORE_STOP):
        return Ending.NOISE_FLOOR if trial.noise else Ending.STUCK
    return None


def _worth_a_check(at: Iterate, trial: Trial, gap: float) -> Ending | None:
    """Claims that end a run only if certification finds evidence for them."""
    last, loss = at.progress, trial.start_loss
    if last.first_loss is None or not trial.exact or at.meter.left < 4 * at.size:
        return None
    is_slow = isinstance(at.point, SingleLayer) or loss - trial.end_loss < CRAWL * abs(loss)
    if is_slow and at.rescues and at.max_step >= 1 and (last.iteration + 1) % PATIENCE == 0:
        return Ending.SLOW
    plunged = loss < -abs(last.first_loss) / VANISHING_FACTOR and last.iteration > IDLE_BEFORE_CHECK
    has_fallen = plunged or _vanished(at, loss, VANISHING_FACTOR)
    return Ending.DIVERGING if has_fallen and gap > 1 / 8 else None
