"""A linear head as an objective, with the caches that last from one step to the next."""

from __future__ import annotations

import functools
from dataclasses import dataclass

from numpy.random import Generator
from torch import Tensor

from ..core.flat import FlatParameters
from ..core.protocols import Meter
from ..method.trail import Trail
from .head import Head
from .lasso.solver import LassoSolver
from .point import LinearPoint
from .track import at_end_of


@dataclass
class LinearOracle:
    head: Head
    parameters: FlatParameters
    fingerprint: str
    is_random: bool
    mass: float  # The divisor of the mean loss.
    last: LinearPoint | None = None

    @property
    def size(self) -> int:
        return self.head.shard.total

    @functools.cached_property
    def lasso(self) -> LassoSolver:
        return LassoSolver(self.head)

    def at(
        self, x: Tensor, meter: Meter, rng: Generator, trail: Trail | None = None
    ) -> LinearPoint:
        track = self.last.track if self.last else None
        self.last = LinearPoint(
            self.head, x, meter, at_end_of(trail, self.head, track) if trail else None
        )
        return self.last
