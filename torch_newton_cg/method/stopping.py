"""When a run ends, and why."""

from __future__ import annotations

import math

import torch

from ..core.protocols import Curvature, Gradient
from ..core.report import Status
from ..core.vectors import dot
from .cg import Exit, Solve
from .iterate import Iterate
from .line_search import ROUND_OFF_ULPS, Trial
from .sample_sizes import outlier_size
from .state import Progress
from .system import System

# An iteration is idle if neither the loss nor the gap improves. After the first count of them the
# run checks whether round-off is the cause, and after the second it stops regardless.
IDLE_BEFORE_CHECK, IDLE_BEFORE_STOP = 3, 40
# The decrement measures the gap only if this share of the curvature remains after the step. A row
# with a very large norm can dominate the Hessian, and then drop out of it once it is fitted.
# Outside the tuned path, the gap must also have shrunk by the second factor, or stopped improving.
LASTING_CURVATURE, FAST_CONTRACTION = 0.6, 0.05
# A closure is refined beyond `tol` only while each gap is below this share of the one before.
STILL_FALLING = 0.9
# Once the loss has fallen by this factor, the run checks whether it has no minimiser, by stepping
# RAY_LENGTH times the unpenalised parameters further out.
VANISHING_FACTOR, RAY_LENGTH = 1e-4, 1024.0


def judge(
    at: Iterate,
    gradient: Gradient,
    system: System,
    solve: Solve,
    trial: Trial,
    sufficient_size: float,
) -> Progress:
    """Estimate the gap `f - f*` at the step's start, and decide whether the run goes on."""
    last, loss = at.progress, abs(trial.start_loss)
    # A convex loss cannot fall by more than its slope predicts, so any excess is noise.
    promised = -trial.length * dot(trial.direction, gradient.value)
    gap = max(solve.decrement / 2, min(trial.start_loss - trial.end_loss, promised))
    relative_gap = gap / loss if loss else (math.inf if gap else 0.0)
    idle = 0 if at.changing else _idle_iterations(at, gradient, trial, relative_gap)

    if at.changing:  # Solving one batch says nothing about the others.
        status = Status.RUNNING
    elif (
        _gap_is_small(at, trial, relative_gap)
        and (_gap_is_reliable(at, system, solve, trial, relative_gap, idle) or _is_zero(gradient))
        and _noise_is_negligible(at, gradient, sufficient_size)
    ):
        status = Status.CONVERGED
    elif trial.noise and idle >= IDLE_BEFORE_CHECK and gap <= trial.noise:
        status = Status.NOISE_FLOOR
    elif _descends_forever(at, gap, trial):
        status = Status.NO_MINIMISER
    elif idle >= IDLE_BEFORE_CHECK or _vanished(at, trial.start_loss, at.eps):
        status = _at_round_off(at, system.curvature, gap, trial, idle)
    else:
        status = Status.RUNNING
    return Progress(
        iteration=last.iteration + 1,
        passes=at.passes,
        status=status,
        first_loss=trial.start_loss if last.first_loss is None else last.first_loss,
        gap=relative_gap,
        gap_contraction=relative_gap / last.gap if 0 < last.gap < math.inf else 1.0,
        best_loss=min(last.best_loss, trial.start_loss) if gradient.size == at.size else math.inf,
        best_gap=min(last.best_gap, relative_gap),
        idle=idle,
    )


def _idle_iterations(at: Iterate, gradient: Gradient, trial: Trial, gap: float) -> int:
    last, loss = at.progress, trial.start_loss
    better_loss = loss < last.best_loss - 2 * trial.noise - at.eps * abs(loss)
    # Slow progress is expected with a sampled gradient, or when a small `lr` limits the step.
    excused = (gradient.size < at.size and not trial.noise) or trial.length == at.max_step < 0.1
    return 0 if better_loss or gap < last.best_gap / 2 or excused else last.idle + 1


def _gap_is_small(at: Iterate, trial: Trial, gap: float) -> bool:
    full_step = trial.accepted and trial.length >= 1 and trial.curvature is not None
    return gap <= (at.stop_gap if full_step else at.tol)


def _is_zero(gradient: Gradient) -> bool:
    return not gradient.value.any()


def _gap_is_reliable(
    at: Iterate, system: System, solve: Solve, trial: Trial, gap: float, idle: int
) -> bool:
    """Whether CG solved the Newton system, and its quadratic model holds as far as the optimum."""
    solved = solve.iterations > 0 and solve.exit not in (Exit.MAX_ITERATIONS, Exit.OVERFLOW)
    if not (solved and system.measures_gap):
        return False
    # With a closure, users often want accurate parameters, whose error is the gap's square root.
    last_gap, is_closure = at.progress.gap, at.size == 1 and trial.exact
    if is_closure and max(at.tol**2, at.eps) < gap < STILL_FALLING * last_gap:
        return False
    if trial.curvature_left < LASTING_CURVATURE:
        return False
    # Without the rows' own curvatures, the only evidence is Newton's fast convergence.
    return at.point.knows_each_row or gap <= FAST_CONTRACTION * last_gap < math.inf or idle > 1


def _noise_is_negligible(at: Iterate, gradient: Gradient, sufficient: float) -> bool:
    if gradient.size == at.size:
        return True
    # Without a bound on each row's gradient, an unsampled row could change the mean by any amount.
    if not at.point.knows_each_row:
        return False
    return gradient.size >= max(sufficient / 2, outlier_size(gradient, at.point.kappa_g(False)))


def _vanished(at: Iterate, loss: float, factor: float) -> bool:
    return abs(loss) <= factor * abs(at.progress.first_loss or 0.0)


def _descends_forever(at: Iterate, gap: float, trial: Trial) -> bool:
    """Whether scaling up the unpenalised parameters takes the loss to 0 or to minus infinity."""
    loss, first = trial.start_loss, at.progress.first_loss
    if first is None or not trial.exact or at.meter.left < 4 * at.size:
        return False
    plunged = loss < -abs(first) / VANISHING_FACTOR and at.progress.iteration > IDLE_BEFORE_CHECK
    if not ((_vanished(at, loss, VANISHING_FACTOR) or plunged) and gap > abs(loss) / 8):
        return False
    ray = torch.where(at.decay == 0, at.x, 0)
    if not ray.any():
        return False
    line = at.line(ray, at.all_rows)
    far = loss + line(RAY_LENGTH).mean
    if plunged:
        return far < RAY_LENGTH / 2 * loss
    # A hinge loss reaches zero nearby, so it has a minimiser. An exponential tail never reaches
    # zero.
    if not (far <= at.penalty() + loss / 100 and -0.99 * loss < line(1 / 16).mean < 0):
        return False
    # From a bad start, the far point may be better by chance, with the loss rising again beyond it.
    return loss + line(2 * RAY_LENGTH).mean <= far + ROUND_OFF_ULPS * at.eps * abs(loss)


def _at_round_off(at: Iterate, curvature: Curvature, gap: float, trial: Trial, idle: int) -> Status:
    """Tell a loss that is zero to the dtype's precision from one that round-off has stalled."""
    loss = abs(trial.start_loss)
    nudge = ROUND_OFF_ULPS * at.eps * at.x
    floor = abs(dot(nudge, curvature.diagonal() * nudge))
    if max(gap, loss) <= floor and at.penalty() <= at.eps * floor:
        return Status.CONVERGED
    if idle < IDLE_BEFORE_CHECK:
        return Status.RUNNING
    invisible = trial.length * gap <= floor + ROUND_OFF_ULPS * at.eps * loss
    if invisible or idle >= IDLE_BEFORE_STOP:
        return Status.NOISE_FLOOR if trial.noise else Status.STALLED
    return Status.RUNNING
