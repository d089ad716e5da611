"""What one iteration hands to the next: a small frozen record for each part.

A part defines its record in its own file, and no other code makes a new one. The records that
several parts read are here.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from typing import TypeVar

from torch import Tensor

from ..core.records import saved_as
from ..core.report import Status
from .trail import Trail


class PartState:
    """The base of all records. A record's defaults describe a run that has not begun."""

    def for_new_penalty(self) -> PartState:
        """What is still useful after the penalty has changed. By default, nothing."""
        return type(self)()


Record = TypeVar("Record", bound=PartState)


@saved_as("run")
@dataclass(frozen=True)
class RunState:
    """The parts' records together. `state[ForcingState]` is the record of that class."""

    records: list[PartState] = field(default_factory=list)

    def __getitem__(self, record_class: type[Record]) -> Record:
        found = (record for record in self.records if isinstance(record, record_class))
        return next(found, None) or record_class()

    def updated(self, new: PartState) -> RunState:
        return RunState([new, *(old for old in self.records if type(old) is not type(new))])

    def for_new_penalty(self) -> RunState:
        return RunState([record.for_new_penalty() for record in self.records if record])

    def for_new_objective(self) -> RunState:
        """Keep only the iteration and pass counters."""
        progress = self[Progress]
        return RunState([Progress(iteration=progress.iteration, passes=progress.passes)])


@saved_as("progress")
@dataclass(frozen=True, kw_only=True)
class Progress(PartState):
    """How far the run has come. The stop test writes it, and certification its status."""

    iteration: int = 0
    passes: float = 0.0
    status: Status = Status.RUNNING
    first_loss: float | None = None
    gap: float = math.inf
    gap_contraction: float = 1.0  # The last gap over the one before it.
    best_loss: float = math.inf
    best_gap: float = math.inf
    idle: int = 0  # Iterations since the best loss or the best gap improved.
    evidence: str = ""  # For the status, once the run has ended.
    diverging: list[int] = field(default_factory=list)  # Entries of x that grow without bound.

    def for_new_penalty(self) -> Progress:
        """Keep the counters and the gap, since a start near the optimum needs no damping."""
        return Progress(iteration=self.iteration, passes=self.passes, gap=self.gap)


@saved_as("last_step")
@dataclass(frozen=True, kw_only=True)
class LastStep(PartState):
    """What the line search found in the last iteration."""

    step_length: float = math.inf  # The next one to try, before `lr` caps it.
    step: Tensor | None = None  # The step, if it was accepted on exact values.
    trail: Trail | None = None
    best_length: float = 1.0  # The step length of the minimum along the Newton direction.
    decrement: float = 0.0  # The Newton direction's `-g's`.


@saved_as("sample_sizes")
@dataclass(frozen=True, kw_only=True)
class SampleSizes(PartState):
    """The last samples, and how well they did."""

    gradient_size: int = 0
    sufficient_size: float = math.inf  # The size at which sampling noise is far below tol.
    hessian_size: int = 0
    curvature_ratio: float = 1.0  # True over sampled curvature, along the last direction.

    def for_new_penalty(self) -> SampleSizes:
        return SampleSizes(gradient_size=self.gradient_size, hessian_size=self.hessian_size)
