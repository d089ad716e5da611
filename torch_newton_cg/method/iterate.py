"""The penalised objective around the current point, as the parts see it."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any

from numpy.random import Generator, default_rng
from torch import Tensor

from ..core.protocols import Change, Gradient, Line, Meter, Sample
from .abilities import Clamping, KnownRows
from .penalty import Penalty
from .point import Oracle, Point
from .state import LastStep, Progress, RunState

# The gap is measured at a step's start, and the step then shrinks it further. On a linear head it
# is expected to shrink at least as fast as in the step before, so the run may end from a gap that
# is this many times `tol`: always from the first multiple, and never from above the second.
LAST_STEP_GAIN = (2, 8)
# Forecasts assume that the gap shrinks by the same factor as last time, clamped to this range.
CONTRACTION_RANGE = (0.01, 0.4)


@dataclass(frozen=True, kw_only=True)
class Iterate:
    """x_k on the objective `mean loss + penalty` over `size` rows."""

    x: Tensor
    penalty: Penalty
    point: Point
    size: int
    state: RunState
    meter: Meter
    rng: Generator
    tol: float
    eps: float  # The machine epsilon of the least precise parameter.
    max_step: float = 1.0
    rescues: bool = True  # Whether the direct solver may take over a slow run.
    changing: bool = False  # Whether each step brings a new batch of a larger sum.

    @classmethod
    def of(
        cls,
        oracle: Oracle,
        x: Tensor,
        state: RunState,
        seed: int,
        max_passes: float | None = None,
        **others: Any,
    ) -> Iterate:
        progress, size = state[Progress], oracle.size
        rng = default_rng([seed, progress.iteration])
        meter = Meter(limit=((max_passes or math.inf) - progress.passes) * size * (1 - 1e-12))
        point = oracle.at(x, meter, rng, state[LastStep].trail)
        return cls(x=x, point=point, size=size, state=state, meter=meter, rng=rng, **others)

    @property
    def decay(self) -> Tensor:
        """The penalty's Hessian, which is diagonal."""
        return self.penalty.l2

    @property
    def progress(self) -> Progress:
        return self.state[Progress]

    @property
    def passes(self) -> float:
        """The passes used by the whole run, including this iteration so far."""
        return self.progress.passes + self.meter.used / self.size

    @property
    def all_rows(self) -> Sample:
        return Sample(self.size)

    @property
    def step_length(self) -> float:
        """t_k in the paper: the first step length to try."""
        return min(self.state[LastStep].step_length, self.max_step)

    @property
    def stop_gap(self) -> float:
        """The largest relative gap at a step's start with which the run may end."""
        # With free weights the last step must be short, since a long one is a sign of divergence.
        trusts_forecast = self.point.is_checked and self.penalty.covers_weights
        least, most = 1.0, 1 / CONTRACTION_RANGE[0] if trusts_forecast else 1.0
        if isinstance(self.point, KnownRows):
            least, most = LAST_STEP_GAIN
        # The gap g for which another contraction by `g / progress.gap` ends at tol.
        return min(max(least * self.tol, math.sqrt(self.tol * self.progress.gap)), most * self.tol)

    def loss(self) -> float:
        return self.point.loss() + self.penalty.value(self.x)

    def gradient(self, sample: Sample) -> Gradient:
        gradient, penalty = self.point.gradient(sample), self.penalty
        value = penalty.added_to(gradient.value, self.x)
        return replace(gradient, loss=gradient.loss + penalty.value(self.x), value=value)

    def slope(self, gradient: Gradient) -> Tensor:
        """The gradient without the entries that only push against a bound."""
        return self.penalty.unblocked(gradient.value, self.x)

    def line(self, direction: Tensor, sample: Sample) -> Line:
        line = self.point.line(direction, sample)

        def penalised(t: float) -> Change:
            change = line(t)
            return replace(change, mean=change.mean + self.penalty.change(self.x, t * direction))

        return penalised

    def settled(self, x: Tensor, was_tried: bool) -> Tensor:
        if self.penalty.box:
            return self.penalty.box.landed(self.x, x)
        return self.point.settled(x, was_tried) if isinstance(self.point, Clamping) else x
