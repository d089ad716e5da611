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
from .state import LastStep, Progress
from .system import System

# Iterations without a better loss or gap before round-off is suspected, and before it is blamed
# whatever its estimate says.
SUSPICIOUS_IDLE, HOPELESS_IDLE = 3, 40
# The decrement measures the gap only if the curvature outlasts the step. A huge row that is about
# to be fitted makes the Hessian look steep, and then vanishes from it.
LASTING_CURVATURE, FAST_CONTRACTION = 0.6, 0.05
# A gap that shrinks by less than this factor is no longer worth following.
STILL_FALLING = 0.9
# The loss has fallen by this factor before a run looks for a ray of endless descent, whose far end
# is this many times the unpenalised parameters away.
VANISHED, FAR = 1e-4, 1024.0
# Rounding adds about a twentieth of `sum(H_ii (eps x_i)^2)` to the gap.
ROUNDING_ALLOWANCE = 20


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
    # A convex loss cannot fall by more than its slope promises. The rest is noise.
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
        and _survives_rounding(at, system.curvature, loss)
    ):
        status = Status.CONVERGED
    elif trial.noise and idle >= SUSPICIOUS_IDLE and gap <= trial.noise:
        status = Status.NOISE_FLOOR
    elif _descends_forever(at, gap, trial):
        status = Status.NO_MINIMISER
    elif idle >= SUSPICIOUS_IDLE or _vanished(at, trial.start_loss, at.eps):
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
    # A sample, or an `lr` that holds the step back, explains a lack of progress.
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
    # A closure's user often wants the parameters themselves, whose error is the root of the gap.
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
    # Without a true bound on every row, one that no sample has met could hold any gradient.
    if not at.point.knows_each_row:
        return False
    return gradient.size >= max(sufficient / 2, outlier_size(gradient, at.point.kappa_g(False)))


def _survives_rounding(at: Iterate, curvature: Curvature, loss: float) -> bool:
    """Whether rounding x to its dtype keeps the gap, which kept logits would not show."""
    trail = at.state[LastStep].trail
    roundings = 1 + (len(trail.legs) if trail else 0)
    errors, allowed = roundings * (at.eps * at.x).square(), ROUNDING_ALLOWANCE * at.tol * loss
    if not at.point.knows_each_row or dot(errors, curvature.metric()) <= allowed:
        return True
    return dot(errors, curvature.diagonal()) <= allowed


def _vanished(at: Iterate, loss: float, factor: float) -> bool:
    return abs(loss) <= factor * abs(at.progress.first_loss or 0.0)


def _descends_forever(at: Iterate, gap: float, trial: Trial) -> bool:
    """Whether scaling up the unpenalised parameters takes the loss to 0 or to minus infinity."""
    loss, first = trial.start_loss, at.progress.first_loss
    if first is None or not trial.exact or at.meter.left < 3 * at.size:
        return False
    plunged = loss < -abs(first) / VANISHED and at.progress.iteration > SUSPICIOUS_IDLE
    if not ((_vanished(at, loss, VANISHED) or plunged) and gap > abs(loss) / 8):
        return False
    ray = torch.where(at.decay == 0, at.x, 0)
    if not ray.any():
        return False
    line = at.line(ray, at.all_rows)
    far = loss + line(FAR).mean
    if plunged:
        return far < FAR / 2 * loss
    # A hinge reaches zero a little way out, and has a minimiser. An exponential tail never does.
    return far <= at.penalty() + loss / 100 and -0.99 * loss < line(1 / 16).mean < 0


def _at_round_off(at: Iterate, curvature: Curvature, gap: float, trial: Trial, idle: int) -> Status:
    """Tell a loss that is zero to the dtype's precision from one that round-off has stalled."""
    loss = abs(trial.start_loss)
    nudge = ROUND_OFF_ULPS * at.eps * at.x
    floor = abs(dot(nudge, curvature.diagonal() * nudge))
    if max(gap, loss) <= floor and at.penalty() <= at.eps * floor:
        return Status.CONVERGED
    if idle < SUSPICIOUS_IDLE:
        return Status.RUNNING
    invisible = trial.length * gap <= floor + ROUND_OFF_ULPS * at.eps * loss
    if invisible or idle >= HOPELESS_IDLE:
        return Status.NOISE_FLOOR if trial.noise else Status.STALLED
    return Status.RUNNING
