"""The penalised objective around the current point, as the parts see it."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

from numpy.random import Generator
from torch import Tensor

from ..core.protocols import Change, Gradient, Line, Meter, Sample
from ..core.report import StepReport
from ..core.vectors import dot
from .point import Point
from .state import LastStep, Progress, RunState

# On a linear head a run may end with a step that began this many times `tol` from the optimum: a
# tight solve and an exact search shrink the gap by at least as much as the step before did.
LAST_STEP_GAIN = (2, 8)


@dataclass(frozen=True, kw_only=True)
class Iterate:
    """x_k on the objective `mean loss + sum(decay * x^2) / 2` over `size` rows."""

    x: Tensor
    decay: Tensor
    point: Point
    size: int
    state: RunState
    meter: Meter
    rng: Generator
    tol: float
    max_step: float
    eps: float  # Of the coarsest parameter.
    moves: Tensor | None = None  # 0 for the entries that the loss does not use, if any.
    changing: bool = False  # Whether each step brings a new batch of a larger sum.

    @property
    def progress(self) -> Progress:
        return self.state[Progress]

    @property
    def passes(self) -> float:
        """Those of the whole run, this iteration's so far included."""
        return self.progress.passes + self.meter.used / self.size

    @property
    def all_rows(self) -> Sample:
        return Sample(self.size)

    @property
    def step_length(self) -> float:
        """t_k."""
        return min(self.state[LastStep].step_length, self.max_step)

    @property
    def stop_gap(self) -> float:
        """The largest relative gap at a step's start with which the run may end."""
        if not self.point.knows_each_row:
            return self.tol
        # The gap g for which another contraction by `g / progress.gap` ends at tol.
        least, most = (gain * self.tol for gain in LAST_STEP_GAIN)
        return min(max(least, math.sqrt(self.tol * self.progress.gap)), most)

    def penalty(self) -> float:
        return dot(self.decay * self.x, self.x) / 2

    def penalty_change(self, step: Tensor) -> float:
        return dot(self.decay * step, self.x.add(step, alpha=0.5))

    def loss(self) -> float:
        return self.point.loss() + self.penalty()

    def gradient(self, sample: Sample) -> Gradient:
        gradient = self.point.gradient(sample)
        return replace(
            gradient,
            loss=gradient.loss + self.penalty(),
            value=gradient.value.addcmul(self.decay, self.x),
        )

    def line(self, direction: Tensor, sample: Sample) -> Line:
        line = self.point.line(direction, sample)

        def penalised(t: float) -> Change:
            change = line(t)
            return replace(change, mean=change.mean + self.penalty_change(t * direction))

        return penalised


@dataclass(frozen=True)
class Step:
    """Where an iteration ends."""

    x: Tensor
    start_loss: float
    state: RunState
    report: StepReport
