"""The Armijo test of Algorithms 3.1, 4.1 and 5.1, with the step length carried over."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

from torch import Tensor

from ...core.checks import check_count, check_fraction, check_positive
from ...core.protocols import Change, Gradient, Line
from ...core.vectors import dot
from ..abilities import Inexact
from ..iterate import Iterate
from ..numerics.bernstein import size_from_variance
from ..numerics.draws import GrowingSample
from ..state import LastStep, SampleSizes
from ..trail import Trail

# Two losses that differ by fewer units in the last place than this cannot be ordered.
ROUND_OFF_ULPS = 4
SMALLEST_LINE_SAMPLE = 512

Measure = Callable[[float], tuple[float, Change]]
"""Maps a step length t to `f(x)` and the change `f(x + t s) - f(x)`."""


@dataclass(frozen=True, kw_only=True)
class Trial:
    """The last step `length * direction` that was tried, and what it showed."""

    direction: Tensor
    length: float
    accepted: bool
    next_length: float
    start_loss: float
    end_loss: float
    change: Change
    exact: bool  # Whether both losses are free of sampling error and noise.
    best_length: float  # The estimated step length of the minimum along the Newton direction.
    curvature: float | None = None  # The true `s'Hs` of the Newton direction, if known.
    curvature_left: float = 1.0  # The share of the curvature that remains after the step.
    noise: float = 0.0  # The bound on the error in each loss: eps_f in the paper.
    trail: Trail | None = None  # The trail, extended by this step.

    def record(self, at: Iterate, decrement: float, keeps_trail: bool) -> LastStep:
        return LastStep(
            step_length=self.next_length if at.max_step else at.state[LastStep].step_length,
            step=self.length * self.direction if self.accepted and self.exact else None,
            trail=self.trail if self.accepted and keeps_trail else None,
            best_length=self.best_length,
            decrement=decrement,
        )


class LineSearch(Protocol):
    def search(self, at: Iterate, gradient: Gradient, direction: Tensor) -> Trial: ...


@dataclass(frozen=True, kw_only=True)
class Armijo:
    """Step 5 of Algorithm 5.1: accept if `f(x + t s) <= f(x) + c t s'g`, with f exact.

    Args:
        c: The share of the predicted decrease `-t s'g` that a step must achieve.
        tau: The next length is `t / tau` after a success and `t * tau` after a failure.
        trials: Lengths to try along one direction. The paper tries one.
    """

    c: float = 1e-4
    tau: float = 0.5
    trials: int = 1

    def __post_init__(self) -> None:
        check_fraction("c", self.c)
        check_fraction("tau", self.tau)
        check_count("trials", self.trials)

    def search(self, at: Iterate, gradient: Gradient, direction: Tensor) -> Trial:
        return self.backtrack(at, gradient, direction, _on_all_rows(at, gradient, direction))

    def backtrack(
        self,
        at: Iterate,
        gradient: Gradient,
        direction: Tensor,
        measure: Measure,
        *,
        exact: bool = True,
        noise: float = 0.0,
    ) -> Trial:
        """Backtrack from the step length that the last iteration chose."""
        slope = dot(direction, gradient.value)
        t = at.step_length
        for attempt in range(self.trials):
            t *= self.tau if attempt else 1
            start, change = measure(t)
            round_off = ROUND_OFF_ULPS * at.eps * abs(start)
            below_round_off = -t * slope <= round_off
            allowance = 2 * noise + (round_off if below_round_off else 0.0)
            accepted = -math.inf < change.mean <= self.c * t * slope + allowance  # NaN rejects.
            if accepted:
                break
        longer = t / self.tau if t / self.tau < at.max_step else math.inf
        best = 1.0 if below_round_off and accepted else _parabola_minimum(t, slope, change.mean)
        return Trial(
            direction=direction,
            length=t,
            accepted=accepted,
            next_length=longer if accepted else t * self.tau,
            start_loss=start,
            end_loss=start + change.mean if accepted else start,
            change=change,
            exact=exact,
            best_length=best,
            noise=noise,
        )


@dataclass(frozen=True, kw_only=True)
class BoundedNoise(Armijo):
    """Algorithm 3.1: each value of f is off by at most `eps_f`, so the test allows `2 eps_f`."""

    eps_f: float

    def __post_init__(self) -> None:
        super().__post_init__()
        check_positive("eps_f", self.eps_f)

    def search(self, at: Iterate, gradient: Gradient, direction: Tensor) -> Trial:
        measure = _to_accuracy(at, gradient, direction, lambda t: self.eps_f, delta=None)
        return self.backtrack(at, gradient, direction, measure, exact=False, noise=self.eps_f)


@dataclass(frozen=True, kw_only=True)
class DynamicAccuracy(Armijo):
    """Algorithm 4.1: both values of f are computed to the accuracy `theta t |s'g|`.

    A finite sum estimates their difference on one sample, sized by Bernstein's inequality to miss
    that accuracy with a chance of `delta`.
    """

    c: float = 0.25
    theta: float = 0.12
    delta: float = 0.1

    def __post_init__(self) -> None:
        super().__post_init__()
        check_positive("theta", self.theta)
        check_fraction("delta", self.delta)
        if not (self.theta < self.c / 2 and self.c + 2 * self.theta < 1):
            raise ValueError(
                f"Algorithm 4.1 needs theta < c / 2, or an accepted step may raise f, and "
                f"c + 2 theta < 1, or no step may pass. Here c is {self.c} and theta is "
                f"{self.theta}; lower them."
            )

    def search(self, at: Iterate, gradient: Gradient, direction: Tensor) -> Trial:
        slope = abs(dot(direction, gradient.value))
        measure = _to_accuracy(
            at, gradient, direction, lambda t: self.theta * t * slope, self.delta
        )
        exact = gradient.size == at.size and not isinstance(at.point, Inexact)
        return self.backtrack(at, gradient, direction, measure, exact=exact)


def _on_all_rows(at: Iterate, gradient: Gradient, direction: Tensor) -> Measure:
    start = gradient.loss if gradient.size == at.size else at.loss()
    line = at.line(direction, at.all_rows)
    return lambda t: (start, line(t))


def _to_accuracy(
    at: Iterate,
    gradient: Gradient,
    direction: Tensor,
    accuracy: Callable[[float], float],
    delta: float | None,
) -> Measure:
    """Measure steps with each value within `accuracy(t)`; on a sample only if `delta` is given."""
    point = at.point
    if isinstance(point, Inexact):

        def ask(t: float) -> tuple[float, Change]:
            start, end = point.values(t * direction, accuracy(t))
            change = end - start + at.penalty.change(at.x, t * direction)
            return start + at.penalty.value(at.x), Change(change)

        return ask
    if delta is None or gradient.size == at.size:
        return _on_all_rows(at, gradient, direction)
    sampled = _SampledLine(at, direction, delta, pilot=gradient.size // 8)
    return lambda t: (gradient.loss, sampled.change(t, 2 * accuracy(t)))


class _SampledLine:
    """The change along a direction, on a sample that grows until it is accurate enough.

    The rows are drawn afresh: on the gradient's own rows every step looks like a descent.
    """

    def __init__(self, at: Iterate, direction: Tensor, delta: float, pilot: int) -> None:
        self.at, self.direction, self.delta = at, direction, delta
        self.sample = GrowingSample(at.size, at.rng)
        self.pieces: list[tuple[int, Line]] = []
        self.size = 0
        self._grow(max(pilot, SMALLEST_LINE_SAMPLE))

    def change(self, t: float, accuracy: float) -> Change:
        while True:
            change = self._pooled(t)
            needed = size_from_variance(change.variance, change.largest, accuracy, 2, self.delta)
            # A decrease that needs more rows than `tol` requires is too small to measure.
            needed = min(needed, self.at.state[SampleSizes].sufficient_size)
            if not math.isfinite(change.mean) or not self._grow(needed, margin=1.1):
                return change

    def _grow(self, needed: float, margin: float = 1.0) -> bool:
        size = int(min(margin * needed + 1, self.at.size, self.size + self.at.meter.left / 2))
        if self.pieces and min(needed, size) <= self.size:
            return False
        rows = self.sample.grow(max(size, 1))
        self.pieces.append((rows.size, self.at.line(self.direction, rows)))
        self.size += rows.size
        return True

    def _pooled(self, t: float) -> Change:
        changes = [(size / self.size, line(t)) for size, line in self.pieces]
        return Change(
            sum(share * change.mean for share, change in changes),
            sum(share * change.variance for share, change in changes),
            max(change.largest for _, change in changes),
        )


def _parabola_minimum(t: float, slope: float, change: float) -> float:
    """The minimum of the parabola with this slope at 0 and this change at t, within 4 t."""
    quadratic_term = change - t * slope
    if not math.isfinite(quadratic_term):
        return 0.0
    return min(-slope * t * t / (2 * quadratic_term), 4 * t) if quadratic_term > 0 else 4 * t
