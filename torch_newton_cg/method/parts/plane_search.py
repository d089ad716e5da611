"""The default line search, which searches more exactly where that is cheap."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ...core.protocols import Change, Gradient
from ...core.vectors import dot
from ..abilities import Inexact, KnownRows, Subspace
from ..iterate import Iterate
from ..state import LastStep
from ..trail import Leg, Trail
from .line_search import ROUND_OFF_ULPS, Armijo, DynamicAccuracy, Trial

# Trials are far cheaper than a new solve, so a direction gets many.
EXACT_TEST = Armijo(trials=30)
# With a sampled gradient the direction itself may be at fault, so it gets few.
SAMPLED_TEST = DynamicAccuracy(trials=3)
# The longest step, in multiples of each direction. On separable data the minimum is at infinity.
MAX_COEFFICIENT = 4.0
# The search in the plane stops when it can add no more than this share to the decrease.
WORTHWHILE_SHARE = 0.05
MAX_EVALUATIONS = 12


@dataclass(frozen=True)
class AdaptiveSearch:
    """Algorithm 4.1 while the gradient is sampled, then backtracking on exact values.

    On the tuned path, trials use cached logits and are cheap. There the direction is first replaced
    by the best point in the plane of the Newton step and the last step. That lengthens the short
    steps which Newton's method takes on exponential tails, and partly makes up for inexact solves.
    """

    def search(self, at: Iterate, gradient: Gradient, direction: Tensor) -> Trial:
        if gradient.size < at.size or isinstance(at.point, Inexact):
            trial = SAMPLED_TEST.search(at, gradient, direction)
        elif isinstance(at.point, KnownRows):
            trial = _search_plane(at, at.point, gradient, direction)
        else:
            trial = EXACT_TEST.search(at, gradient, direction)
            if trial.accepted:  # The damping adapts to an overshoot, so next try the full step.
                trial = replace(trial, next_length=math.inf)
        return trial


def _search_plane(at: Iterate, point: KnownRows, gradient: Gradient, newton: Tensor) -> Trial:
    """Within bounds it keeps to the Newton direction, since the last step may lead out of them."""
    box = at.penalty.box
    last = LastStep() if box else at.state[LastStep]
    subspace = point.subspace(newton, last.step, at.rng)
    directions = [newton] if last.step is None else [newton, last.step]
    plane = _PenalisedSubspace(at, subspace, directions)
    round_off = ROUND_OFF_ULPS * at.eps * abs(gradient.loss)
    longest = min(box.longest(at.x, newton), MAX_COEFFICIENT) if box else MAX_COEFFICIENT
    best, best_change = _minimise(plane, round_off, longest)
    if longest <= 1:  # Only the whole step reaches its bounds, so it wins if it is half as good.
        whole_change = plane.at(whole := torch.ones_like(best))[0]
        if whole_change <= best_change / 2 + round_off:
            best, best_change = whole, whole_change

    def measure(t: float) -> tuple[float, Change]:
        if not subspace.is_exact:
            return gradient.loss, at.line(direction, at.all_rows)(t)
        return gradient.loss, Change(best_change if t == 1 else plane.at(t * best)[0])

    direction = best.to(newton) @ torch.stack(directions)
    trial = EXACT_TEST.backtrack(at, gradient, direction, measure)
    may_stop = -trial.change.mean <= at.stop_gap * abs(gradient.loss)
    trail = last.trail or Trail(at.x, gradient.loss, last.step)
    leg = Leg(newton, (trial.length * best).tolist())
    return replace(
        trial,
        trail=trail.extended(leg, trial.end_loss) if subspace.is_exact and not box else None,
        best_length=float(best[0]) * trial.length / at.step_length if at.step_length else 1.0,
        curvature=float(plane.hessian[0, 0]),
        curvature_left=plane.curvature_left(best) if may_stop else 1.0,
    )


class _PenalisedSubspace:
    def __init__(self, at: Iterate, loss: Subspace, directions: list[Tensor]) -> None:
        self.loss = loss
        decayed, offset = [at.decay * u for u in directions], at.penalty.centred(at.x)
        self._penalty_slope = loss.slope.new_tensor([dot(u, offset) for u in decayed])
        self._penalty_hessian = self._penalty_slope.new_tensor(
            [[dot(u, v) for v in directions] for u in decayed]
        )
        self.slope, self.hessian = (
            loss.slope + self._penalty_slope,
            loss.hessian + self._penalty_hessian,
        )

    def at(self, coefficients: Tensor) -> tuple[float, Tensor]:
        change, slope = self.loss.at(coefficients)
        bend = self._penalty_hessian @ coefficients
        penalty_change = float(coefficients @ (self._penalty_slope + bend / 2))
        return change + penalty_change, slope + self._penalty_slope + bend

    def curvature_left(self, coefficients: Tensor) -> float:
        return self.loss.curvature_left(coefficients, float(self._penalty_hessian[0, 0]))


def _minimise(plane: _PenalisedSubspace, round_off: float, longest: float) -> tuple[Tensor, float]:
    """Minimise by BFGS from the exact Hessian. If no trial descends, return the last one."""
    best, change, slope, hessian = torch.zeros_like(plane.slope), 0.0, plane.slope, plane.hessian
    move = _newton_move(slope, hessian)
    for _ in range(MAX_EVALUATIONS):
        tried = (best + move).clamp(-longest, longest)
        tried_change, tried_slope = plane.at(tried)
        move = tried - best
        if not tried_change <= change + round_off:
            move /= 4
            continue
        if not move.any() or tried.abs().max() == MAX_COEFFICIENT:
            return tried, tried_change
        # The quadratic model's error on this move estimates the error of the next forecast.
        model_error = abs(tried_change - change - float((slope + tried_slope) @ move) / 2)
        hessian = _bfgs(hessian, move, tried_slope - slope)
        best, change, slope = tried, tried_change, tried_slope
        move = _newton_move(slope, hessian)
        forecast = -float(slope @ move) / 2
        if forecast + model_error <= max(WORTHWHILE_SHARE * -change, round_off):
            break
    return (best, change) if best.any() else (tried, tried_change)


def _bfgs(hessian: Tensor, move: Tensor, slope_change: Tensor) -> Tensor:
    expected = hessian @ move
    if not (move @ slope_change > 0 and move @ expected > 0):
        return hessian
    return (
        hessian
        + slope_change.outer(slope_change) / (move @ slope_change)
        - expected.outer(expected) / (move @ expected)
    )


def _newton_move(slope: Tensor, hessian: Tensor) -> Tensor:
    scale = hessian.diagonal().clamp(min=1e-300).rsqrt()
    identity = torch.ones_like(slope).diag()
    # The ridge covers directions that are parallel, up to the round-off in float32 sums.
    scaled = hessian * scale * scale[:, None] + 1e-4 * identity
    move = -scale * torch.linalg.solve_ex(scaled, scale * slope).result
    if not move.isfinite().all():
        return identity[0]
    return move * (MAX_COEFFICIENT / move.abs().max().clamp(min=MAX_COEFFICIENT))
