"""A linear head as an objective, with the caches that last from one step to the next."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from numpy.random import Generator
from torch import Tensor

from ..core.flat import FlatParameters
from ..core.protocols import Meter
from ..method.trail import Trail
from .head import Head
from .large import LargePoint, point_of
from .logit_cache import at_end_of
from .point import LinearPoint


@dataclass
class LinearOracle:
    head: Head
    parameters: FlatParameters
    fingerprint: str
    is_random: bool
    mass: float  # The rows that count in the loss, where one of weight w counts as w rows.
    samples: Tensor | None = None  # Of each row, unless all samples have as many rows.
    is_named: bool = True  # Whether the user has called a family's own function.
    last: LinearPoint | None = None
    lasso: Any = None  # The L1 solver, which keeps caches of its own here.

    @property
    def size(self) -> int:
        return self.head.shard.total

    def at(
        self, x: Tensor, meter: Meter, rng: Generator, trail: Trail | None = None
    ) -> LinearPoint:
        if isinstance(self.last, LargePoint):
            self.last = self.last.next(x, meter)
            return self.last
        track = self.last.track if self.last else None
        track = at_end_of(trail, self.head, track) if trail and self.head.holds_logits else None
        self.last = point_of(self.head, x, meter, track)
        return self.last
