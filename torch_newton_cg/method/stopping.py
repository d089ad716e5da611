"""When a run ends, and why."""

from __future__ import annotations

import math
from dataclasses import dataclass

import torch

from .cg import Exit, Solve
from .iterate import Iterate, dot
from .line_search import ROUND_OFF_ULPS, Trial
from .protocols import Curvature, Gradient, KeptLogits
from .report import Status
from .sampling import outlier_size

# Iterations without a better loss or gap before round-off is suspected, and before it is blamed
# whatever its estimate says.
SUSPICIOUS_IDLE, HOPELESS_IDLE = 3, 40
# Sampling noise may take this share of `tol`.
NOISE_SHARE = 0.25
# The decrement measures the gap only if the curvature outlasts the step. A huge row that is about
# to be fitted makes the Hessian look steep, and then vanishes from it.
LASTING_CURVATURE, FAST_CONTRACTION = 0.6, 0.05
# A gap this far below `tol` needs no such evidence, unless such a row is known to be fading.
WIDE_MARGIN = 0.003
# A gap that shrinks by less than this factor is no longer worth following.
STILL_FALLING = 0.9
# The loss has fallen by this factor before a run looks for a ray of endless descent, whose far end
# is this many times the unpenalised parameters away.
VANISHED, FAR = 1e-4, 1024.0
# Rounding adds about a twentieth of `sum(H_ii (eps x_i)^2)` to the gap.
ROUNDING_ALLOWANCE = 20
STUCK_MARGIN = 100


@dataclass(frozen=True)
class Verdict:
    status: Status
    gap: float
    idle: int
    sufficient_size: float


def judge(
    at: Iterate, gradient: Gradient, curvature: Curvature, solve: Solve, trial: Trial, damped: bool
) -> Verdict:
    """Compare the gap, `decrement / 2` or the decrease that was found if larger, with its limit."""
    memory, loss = at.memory, abs(trial.start_loss)
    # A convex loss cannot fall by more than its slope promises. The rest is noise.
    promised = -trial.length * dot(trial.direction, gradient.value)
    gap = max(solve.decrement / 2, min(trial.start_loss - trial.end_loss, promised))
    relative_gap = gap / loss if loss else (math.inf if gap else 0.0)
    if at.changing:  # Solving one batch says nothing about the others.
        return Verdict(Status.RUNNING, relative_gap, 0, math.inf)
    improved = trial.start_loss < memory.best_loss - 2 * trial.noise - at.eps * loss or (
        relative_gap < memory.best_gap / 2
    )
    # A sample, or an `lr` that holds the step back, explains a lack of progress.
    excused = (gradient.size < at.size and not trial.noise) or trial.length == at.max_step < 0.1
    idle = 0 if improved or excused else memory.idle + 1
    sufficient = _sufficient_size(at, gradient, solve, trial)

    solved = solve.iterations > 0 and solve.exit not in (Exit.MAX_ITERATIONS, Exit.OVERFLOW)
    reliable = solved and not damped and _model_holds(at, trial, relative_gap, idle)
    reliable = reliable or not gradient.value.any()
    full_step = trial.accepted and trial.length >= 1 and trial.curvature is not None
    small = relative_gap <= (at.stop_gap if full_step else at.tol)
    small = small and reliable and _noise_is_negligible(at, gradient, sufficient)
    if small and _representable(at, curvature, loss):
        status = Status.CONVERGED
    elif trial.noise and idle >= SUSPICIOUS_IDLE and gap <= trial.noise:
        status = Status.NOISE_FLOOR
    elif _descends_forever(at, gap, trial):
        status = Status.NO_MINIMISER
    elif idle >= SUSPICIOUS_IDLE or _vanished(at, trial.start_loss, at.eps):
        status = _at_round_off(at, curvature, gap, trial, idle)
    else:
        status = Status.RUNNING
    return Verdict(status, relative_gap, idle, sufficient)


def _model_holds(at: Iterate, trial: Trial, gap: float, idle: int) -> bool:
    """Whether the quadratic model reaches to the optimum, or else the gap has a wide margin."""
    # A closure's user often wants the parameters themselves, whose error is the root of the gap.
    if (
        at.size == 1
        and trial.exact
        and max(at.tol**2, at.eps) < gap < STILL_FALLING * at.memory.gap
    ):
        return False
    if gap <= WIDE_MARGIN * at.tol and trial.curvature_left > 0:
        return True
    if trial.curvature_left < LASTING_CURVATURE:
        return False
    # Without the rows' own curvatures, only Newton's fast convergence vouches for the model.
    return (
        isinstance(at.point, KeptLogits)
        or gap <= FAST_CONTRACTION * at.memory.gap < math.inf
        or idle > 1
    )


def _sufficient_size(at: Iterate, gradient: Gradient, solve: Solve, trial: Trial) -> float:
    """The rows at which a gradient's sampling noise adds a negligible share to the gap.

    From m rows the noise adds `trace(H^-1 Cov) / 2m`. The line search has measured
    `s'Cov s / s'Hs` for one direction, which stands in for each of the n.
    """
    allowed = NOISE_SHARE * at.tol * abs(trial.start_loss)
    along_step = trial.length**2 * solve.decrement
    if not (allowed and along_step and 0 < trial.change.variance < math.inf):
        return math.inf
    return at.x.numel() * trial.change.variance / along_step / (2 * allowed)


def _noise_is_negligible(at: Iterate, gradient: Gradient, sufficient: float) -> bool:
    if gradient.size == at.size:
        return True
    # Without a true bound on every row, one that no sample has met could hold any gradient.
    if not isinstance(at.point, KeptLogits):
        return False
    return gradient.size >= max(sufficient / 2, outlier_size(gradient, at.point.kappa_g(False)))


def _representable(at: Iterate, curvature: Curvature, loss: float) -> bool:
    """Whether rounding x to its dtype keeps the gap, which kept logits would not show."""
    roundings = 1 + (len(at.memory.trail.legs) if at.memory.trail else 0)
    errors, allowed = roundings * (at.eps * at.x).square(), ROUNDING_ALLOWANCE * at.tol * loss
    if not isinstance(at.point, KeptLogits) or dot(errors, curvature.metric()) <= allowed:
        return True
    return dot(errors, curvature.diagonal()) <= allowed


def _vanished(at: Iterate, loss: float, factor: float) -> bool:
    return abs(loss) <= factor * abs(at.memory.first_loss or 0.0)


def _descends_forever(at: Iterate, gap: float, trial: Trial) -> bool:
    """Whether scaling up the unpenalised parameters takes the loss to 0 or to minus infinity."""
    loss, first = trial.start_loss, at.memory.first_loss
    if first is None or not trial.exact or at.meter.left < 3 * at.size:
        return False
    plunged = loss < -abs(first) / VANISHED and at.memory.iteration > SUSPICIOUS_IDLE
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
    stuck = idle >= SUSPICIOUS_IDLE
    # The floor leaves out the round-off inside the model, so a stuck run gets a margin if its
    # Newton step would still remove much of the loss.
    margin = STUCK_MARGIN if stuck and gap >= loss / STUCK_MARGIN else 1
    if max(gap, loss) <= margin * floor and at.penalty() <= at.eps * floor:
        return Status.CONVERGED
    if not stuck:
        return Status.RUNNING
    invisible = trial.length * gap <= floor + ROUND_OFF_ULPS * at.eps * loss
    if invisible or idle >= HOPELESS_IDLE:
        return Status.NOISE_FLOOR if trial.noise else Status.STALLED
    return Status.RUNNING
