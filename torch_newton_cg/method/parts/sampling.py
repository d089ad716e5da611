"""Sample rules: how many rows go into the gradient and into the Hessian, and which."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Protocol

from ...core.checks import check_count, check_fraction, check_positive
from ...core.errors import BudgetSpent
from ...core.protocols import Gradient, Sample
from ...core.vectors import norm
from ..abilities import Inexact, KnownRows
from ..iterate import Iterate
from ..numerics.bernstein import accuracy_of_size, size_from_bound, size_from_variance, whole_rows
from ..numerics.draws import GrowingSample, uniform_sample
from ..state import SampleSizes
from .sample_sizes import outlier_size

# A gradient from m rows leaves a gap near n / m, so a sample needs several rows for each of the n
# parameters, and enough in all for its variance to mean something.
PILOT_ROWS_PER_PARAMETER, SMALLEST_PILOT = 16, 512
# Gathered rows cost about twice as much as rows read in order, and a sampled gradient needs a
# second sample for its line search. Above this share of the data, all rows are cheaper.
LARGEST_GRADIENT_SHARE = 0.25
# Under `max_passes`, this many times the gradient's rows are reserved for CG and the line search.
BUDGET_RESERVE = 2

# A Hessian sample starts with one row per parameter, capped at a quarter of the data. Whatever the
# cap, it has this many rows, or the step would overfit it.
SMALLEST_HESSIAN = 3000
# Below the first share of the gradient's sample, a Hessian sample saves too little time to be worth
# its error. Above the second share of the data, all rows are used.
SMALLEST_HESSIAN_SHARE, LARGEST_HESSIAN_SHARE = 1 / 32, 0.7
# A sample that underestimates the curvature along its step by more than this factor is enlarged.
CURVATURE_RATIO_LIMIT = 1.25
HESSIAN_GROWTH = 1.5


class GradientRule(Protocol):
    def estimate(self, at: Iterate, relative_error: float) -> Gradient:
        """A gradient g that should be within `relative_error * |g|` of the true one."""


class HessianRule(Protocol):
    def draw(self, at: Iterate, eta: float, gradient: Gradient) -> Sample: ...


@dataclass(frozen=True)
class AllRows:
    """No sampling, for the gradient or for the Hessian."""

    def estimate(self, at: Iterate, relative_error: float) -> Gradient:
        if isinstance(at.point, Inexact):
            at.point.require_accuracy(relative_error)
        return at.gradient(at.all_rows)

    def draw(self, at: Iterate, eta: float, gradient: Gradient) -> Sample:
        return at.all_rows


@dataclass(frozen=True)
class FixedSize:
    """A new uniform sample of `size` rows each iteration, for the gradient or for the Hessian."""

    size: int

    def __post_init__(self) -> None:
        check_count("size", self.size)

    def estimate(self, at: Iterate, relative_error: float) -> Gradient:
        return at.gradient(uniform_sample(self.size, at.size, at.rng))

    def draw(self, at: Iterate, eta: float, gradient: Gradient) -> Sample:
        return uniform_sample(self.size, at.size, at.rng)


@dataclass(frozen=True)
class BernsteinGradient:
    """Step 2 of Algorithm 5.1: tighten the accuracy gamma until `gamma <= t eta |g|`.

    Args:
        delta: delta_g, the chance that one round misses its accuracy.
        shrink: kappa_gamma, the factor on gamma from round to round.
        gamma_0: The first accuracy. By default kappa_g, so that it has the gradient's units.
        kappa: kappa_g, a bound on a row's gradient norm. By default it is computed.
    """

    delta: float = 0.1
    shrink: float = 0.5
    gamma_0: float | None = None
    kappa: float | None = None

    def __post_init__(self) -> None:
        check_fraction("delta", self.delta)
        check_fraction("shrink", self.shrink)
        for name in ("gamma_0", "kappa"):
            if getattr(self, name) is not None:
                check_positive(name, getattr(self, name))

    def estimate(self, at: Iterate, relative_error: float) -> Gradient:
        if at.size == 1:
            return at.gradient(at.all_rows)
        kappa = self.kappa or at.point.kappa_g(tight=True)
        gamma = self.gamma_0 or kappa
        sample, gradient, rounds = GrowingSample(at.size, at.rng), None, 0
        while True:
            rounds += 1
            size = size_from_bound(kappa, gamma, at.x.numel() + 1, self.delta)
            gradient = _grow(at, sample, gradient, whole_rows(size, at.size))
            required = relative_error * norm(at.slope(gradient))
            # All rows give the exact gradient, which may be zero and pass no test.
            if gradient.size == at.size or gamma <= required:
                return _after_loop(gradient, rounds, required, gamma, size)
            gamma *= self.shrink


@dataclass(frozen=True)
class VarianceGradient:
    """Like `BernsteinGradient`, but with the rows' measured variance in place of its bound.

    The sample stops growing once its noise is negligible compared with `tol`. All rows are used
    once that is cheaper than sampling.

    Args:
        delta: delta_g, the chance that the loop misses its accuracy. Round i gets `delta / 2^i`.
        kappa: kappa_g, a bound on a row's gradient norm. By default it is computed.
    """

    delta: float = 0.1
    kappa: float | None = None

    def __post_init__(self) -> None:
        check_fraction("delta", self.delta)
        if self.kappa is not None:
            check_positive("kappa", self.kappa)

    def estimate(self, at: Iterate, relative_error: float) -> Gradient:
        n, last = at.x.numel(), at.state[SampleSizes]
        affordable = at.meter.left / (1 + BUDGET_RESERVE)
        if min(at.size, affordable) < max(last.gradient_size, 1):
            raise BudgetSpent  # A smaller sample than the last one would undo its progress.
        wanted: float = max(SMALLEST_PILOT, PILOT_ROWS_PER_PARAMETER * n, last.gradient_size)
        sample, gradient, rounds, asked = GrowingSample(at.size, at.rng), None, 0, math.inf
        while True:
            rounds += 1
            if wanted > LARGEST_GRADIENT_SHARE * at.size and at.size <= affordable:
                return self._on_all_rows(at, relative_error, rounds, asked)
            gradient = _grow(at, sample, gradient, int(min(wanted, at.size, affordable)))
            kappa = self.kappa or at.point.kappa_g(tight=False)
            accuracy = relative_error * norm(at.slope(gradient))
            delta = self.delta / 2**rounds
            asked = size_from_variance(gradient.mean_square, kappa, accuracy, n + 1, delta)
            needed = min(asked, max(last.sufficient_size, outlier_size(gradient, kappa)))
            if gradient.size >= min(needed, at.size, affordable - 1):
                gamma = accuracy_of_size(gradient.mean_square, kappa, gradient.size, n + 1, delta)
                return _after_loop(gradient, rounds, accuracy, gamma, asked)
            wanted = max(1.1 * needed + 1, 1.25 * gradient.size)

    def _on_all_rows(
        self, at: Iterate, relative_error: float, rounds: int, asked: float
    ) -> Gradient:
        """If no sample has measured the variance, the report has the size for its bound."""
        gradient = at.gradient(at.all_rows)
        accuracy = relative_error * norm(at.slope(gradient))
        if rounds == 1 and (self.kappa or isinstance(at.point, KnownRows)):
            kappa = self.kappa or at.point.kappa_g(tight=False)
            asked = size_from_bound(kappa, accuracy, at.x.numel() + 1, self.delta)
        return _after_loop(gradient, rounds, accuracy, 0.0, asked)


def _after_loop(
    gradient: Gradient, rounds: int, required: float, gamma: float, size: float
) -> Gradient:
    return replace(
        gradient, rounds=rounds, required_accuracy=required, accuracy=gamma, required_size=size
    )


def _grow(at: Iterate, sample: GrowingSample, gradient: Gradient | None, size: int) -> Gradient:
    if gradient is None:
        return at.gradient(sample.grow(size))
    return gradient.merge(at.gradient(sample.grow(size))) if size > gradient.size else gradient


@dataclass(frozen=True)
class BernsteinHessian:
    """Step 3 of Algorithm 5.1: a uniform sample whose Hessian is within `C eta`.

    Args:
        delta: delta_H, the chance that it is not.
        accuracy: C, in the Hessian's units. By default a tenth of kappa_H, and then the size
            depends on neither.
        kappa: kappa_H, a bound on a row's Hessian norm. By default it is computed.
    """

    delta: float = 0.1
    accuracy: float | None = None
    kappa: float | None = None

    def __post_init__(self) -> None:
        check_fraction("delta", self.delta)
        for name in ("accuracy", "kappa"):
            if getattr(self, name) is not None:
                check_positive(name, getattr(self, name))

    def draw(self, at: Iterate, eta: float, gradient: Gradient) -> Sample:
        ratio = 10.0
        if self.accuracy is not None:
            ratio = (self.kappa or at.point.kappa_h()) / self.accuracy
        size = size_from_bound(ratio, eta, 2 * at.x.numel(), self.delta)
        return uniform_sample(whole_rows(size, at.size), at.size, at.rng)


@dataclass(frozen=True)
class AdaptiveHessian:
    """A sample of at least the Bernstein size that grows when it underestimates the curvature.

    Args:
        delta: delta_H in that Bernstein size, for which C is kappa_H.
        by_curvature: Draw rows in proportion to their curvature where it is known.
    """

    delta: float = 0.1
    by_curvature: bool = True

    def __post_init__(self) -> None:
        check_fraction("delta", self.delta)

    def draw(self, at: Iterate, eta: float, gradient: Gradient) -> Sample:
        n, last = at.x.numel(), at.state[SampleSizes]
        growth = HESSIAN_GROWTH if last.curvature_ratio > CURVATURE_RATIO_LIMIT else 1
        size = max(
            size_from_bound(1.0, eta, 2 * n, self.delta),
            SMALLEST_HESSIAN,
            min(n, at.size / 4),
            SMALLEST_HESSIAN_SHARE * gradient.size,
            growth * last.hessian_size,
        )
        size = min(size, at.meter.left / 8)  # Under a budget, leave room for a few products.
        if size > LARGEST_HESSIAN_SHARE * at.size:
            return at.all_rows
        rows = whole_rows(size, at.size)
        if self.by_curvature and gradient.size == at.size and isinstance(at.point, KnownRows):
            return at.point.rows_by_curvature(rows, at.rng)
        return uniform_sample(rows, at.size, at.rng)
