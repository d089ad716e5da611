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
from .logit_cache import at_end_of
from .point import LinearPoint


@dataclass
class LinearOracle:
    head: Head
    parameters: FlatParameters
    fingerprint: str
    is_random: bool
    mass: float  # The divisor of the mean loss.
    last: LinearPoint | None = None
    lasso: Any = None  # The L1 solver, which keeps caches of its own here.

    @property
    def size(self) -> int:
        return self.head.shard.total

    def at(
        self, x: Tensor, meter: Meter, rng: Generator, trail: Trail | None = None
    ) -> LinearPoint:
        track = self.last.track if self.last else None
        self.last = LinearPoint(
            self.head, x, meter, at_end_of(trail, self.head, track) if trail else None
        )
        return self.last
