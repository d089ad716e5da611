"""Evidence that a loss has no minimiser. Each function returns a mask of the entries that grow."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable

import torch
from torch import Tensor

from ..core.vectors import dot
from ..method.numerics.whitening import EPS
from ..method.penalty import Penalty
from .float64 import PreciseProblem, PreciseSystem, Value

FAR = 1024.0  # The multiple of the parameters at which the loss must be gone.
# A tail is followed outwards in this many rounds, each this many times as far as the last.
ROUNDS, GROWTH = 5, 16
TAIL_GAP = 1e-6  # From this gap on, a Newton step may be all along an exponential tail.
VANISHED = 1e-11  # A direction's curvature, as a share of that at the origin.
MOST_TRIED = 4  # Single entries.


def as_a_whole(
    loss_at: Callable[[Tensor], float], x: Tensor, loss: float, penalty: Penalty, zero: float
) -> Tensor | None:
    """Scaling up the unpenalised entries takes the loss to `zero`, or to minus infinity."""
    ray, fixed = penalty.unbounded(penalty.unpenalised(x)), penalty.clamp(x - penalty.masked(x))
    if not ray.any():
        return None
    far = loss_at(fixed + FAR * ray)
    if loss < 0:
        return ray != 0 if far < FAR / 2 * loss else None
    if not abs(far) <= zero:
        return None
    # A hinge reaches zero nearby, and so has a minimiser. An exponential tail does not.
    near, further = (loss_at(fixed + t * ray) for t in (1, 17 / 16))
    return ray != 0 if near / 100 < further < near else None


def in_part(problem: PreciseProblem, system: PreciseSystem, here: Value) -> Tensor | None:
    """Some rows' losses fall forever while the others' stay, as under quasi-separation.

    Near the infimum a few Newton steps settle the other rows, so the next points along that tail.
    We follow it outwards. Each round ends with a step that takes back any move of the other rows.
    """
    first = -dot(step := system.step(here), here.gradient)
    for _ in range(3):
        step = system.step(here := problem.value(here.x + step))
        decrement, floor = -dot(step, here.gradient), system.round_off(here.x, here.loss)[0]
        if not 1000 * floor + EPS * abs(here.loss) < decrement < 2 * first:
            return None
    # At four steps, the slope of a parabola has turned and that of a hinge is zero.
    if not dot(step, problem.value(here.x + 4 * step).gradient) < -decrement / 1000:
        return None
    ray = step
    for _ in range(ROUNDS):
        tried = GROWTH * problem.penalty.unbounded(ray)
        ray = tried + system.step(problem.value(here.x + tried))
        if not -dot(ray, here.gradient) > -dot(tried, here.gradient) / 2:
            return None
    far = problem.value(here.x + ray)
    # Unlike Huber's straight part, a tail fades, and has only about its decrement left to give.
    noise = system.round_off(far.x, here.loss)[1]
    has_faded = not dot(ray, far.gradient) < dot(ray, here.gradient) / 2
    if not (has_faded and -noise <= here.loss - far.loss <= 1000 * decrement + noise):
        return None
    growing = (ray - tried).abs() < ray.abs() / 100
    # A loss that is not convex may have a plateau here, and a minimiser elsewhere.
    ways_back = problem.penalty.masked(here.x), here.x * growing
    if not all(_is_convex(problem, here, -way) for way in ways_back):
        return None
    # The ray also carries some error in directions that the loss ignores.
    gauge = problem.system_at_origin if problem.loss_at_origin else system
    effect = ray.abs() * gauge.diagonal.abs().sqrt()
    matters = ~(effect < effect.max() / 1000)
    if (matters & (problem.penalty.unbounded(ray) != ray)).any():
        return None
    return growing & matters if (growing & matters).any() else None


def after_solve(problem: PreciseProblem, system: PreciseSystem, here: Value) -> Tensor | None:
    """A run may go so far along a tail that the round-off of the other rows hides it."""
    growing = None
    if back := _back_on_tail(problem, system, here):
        growing = in_part(problem, problem.system(back), back)
    return _alone(problem, system, here) if growing is None else growing


def _alone(problem: PreciseProblem, system: PreciseSystem, here: Value) -> Tensor | None:
    """Single entries, such as a rare category's weight. Their slopes are exact on any tail.

    There an entry's own Newton step is a fair share of it, or its slope is far below round-off.
    """
    pulls = problem.penalty.unpenalised(-here.gradient * problem.penalty.unbounded(here.x))
    is_long = FAR * pulls > system.diagonal * here.x.square()
    is_suspect = (pulls > 0) & (is_long | (pulls < EPS * abs(here.loss) / FAR**2))
    growing = torch.zeros_like(is_suspect)
    for entry in is_suspect.nonzero()[:MOST_TRIED]:
        ray = torch.zeros_like(here.x).index_copy_(0, entry, here.x[entry])
        near, far = (dot(ray, problem.value(here.x + t * ray).gradient) for t in (1, FAR))
        fades = near < 0 and min(near / 2, -(EPS**4)) <= far <= 0
        # An entry that the loss ignores has such slopes too, from round-off.
        matters = fades and problem.value(here.x - ray).loss - here.loss > TAIL_GAP * abs(here.loss)
        growing[entry] = matters and _is_convex(problem, here, -ray)
    return growing if growing.any() else None


def _back_on_tail(problem: PreciseProblem, system: PreciseSystem, here: Value) -> Value | None:
    """Return to where a tail shows."""
    origin = problem.origin
    first = problem.system_at_origin if system.whitening and origin.loss < math.inf else None
    noise = system.round_off(here.x, here.loss)[1] / (abs(here.loss) or 1.0)
    if not (first and first.whitening and noise < TAIL_GAP):
        return None
    basis = first.whitening.basis
    shares, vectors = torch.linalg.eigh(system.hessian.dense(basis).nan_to_num(0.0, 0.0, 0.0))
    tails = basis @ vectors[:, shares.abs() < max(VANISHED, 1000 * noise)]
    ray = problem.penalty.unpenalised(tails @ (first.hessian.times(here.x - origin.x) @ tails))
    near, far = 0.0, 1.0
    for _ in range(40 if ray.any() else 0):
        back = problem.value(here.x - (1 - (middle := (near + far) / 2)) * ray)
        rise = (back.loss - here.loss) / (max(TAIL_GAP, 1e4 * noise) * abs(here.loss) or 1.0)
        if 0.01 < rise < 1:
            return back
        near, far = (near, middle) if rise < 1 else (middle, far)
    return None


def _is_convex(problem: PreciseProblem, here: Value, way: Tensor) -> bool:
    """Whether the slope never falls along the way, at points that are dense towards its end."""
    way = problem.penalty.clamp(here.x + way) - here.x if problem.penalty.box else way
    points = (problem.value(here.x + (1 - 0.7**k) * way) for k in range(20))
    slopes = [dot(way, point.gradient) for point in points]
    slack = 1e-6 * max(abs(here.loss), *map(abs, slopes))
    return not any(later < earlier - slack for earlier, later in itertools.pairwise(slopes))
