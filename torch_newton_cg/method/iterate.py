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

# The gap is measured at a step's start, and the step then shrinks it further. On a linear head it
# is expected to shrink at least as fast as in the step before, so the run may end from a gap that
# is this many times `tol`: always from the first multiple, and never from above the second.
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
    eps: float  # The machine epsilon of the least precise parameter.
    moves: Tensor | None = None  # A mask that is 0 for entries which must stay as they are.
    changing: bool = False  # Whether each step brings a new batch of a larger sum.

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
        if not self.point.knows_each_row:
            return self.tol
        # The gap g for which another contraction by `g / progress.gap` ends at tol.
        least, most = (gain * self.tol for gain in LAST_STEP_GAIN)
        return min(max(least, math.sqrt(self.tol * self.progress.gap)), most)

    def penalty(self) -> float:
        # `sum` adds in a tree. In float32, `dot` is off by 1e-5 on a million weights.
        return float((self.decay * self.x).mul_(self.x).sum()) / 2

    def penalty_change(self, step: Tensor) -> float:
        return dot(self.decay * step, self.x.add(step, alpha=0.5))

    def loss(self) -> float:
        return self.point.loss() + self.penalty()

    def gradient(self, sample: Sample) -> Gradient:
        gradient = self.point.gradient(sample)
        value = gradient.value.addcmul(self.decay, self.x)
        value = value if self.moves is None else value * self.moves
        return replace(gradient, loss=gradient.loss + self.penalty(), value=value)

    def line(self, direction: Tensor, sample: Sample) -> Line:
        line = self.point.line(direction, sample)

        def penalised(t: float) -> Change:
            change = line(t)
            return replace(change, mean=change.mean + self.penalty_change(t * direction))

        return penalised


@dataclass(frozen=True)
class Step:
    """The result of one iteration."""

    x: Tensor
    start_loss: float
    state: RunState
    report: StepReport
