"""What every objective must give the solvers. `abilities.py` has what only some can.

An oracle describes the mean loss alone, and `Iterate` adds the penalty.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from typing import Any, Protocol

from numpy.random import Generator
from torch import Tensor

from ..core.protocols import Curvature, Gradient, Line, Meter, Sample
from .float64 import Estimate, PreciseLoss
from .trail import Trail


class Point(ABC):
    """The mean loss around one x. It may cache results between calls."""

    #: Whether certification measures the gap of each claim, so that a forecast is enough for one.
    is_checked = False

    @abstractmethod
    def loss(self) -> float:
        """The mean loss on all rows."""

    @abstractmethod
    def gradient(self, sample: Sample) -> Gradient: ...

    @abstractmethod
    def curvature(self, sample: Sample, gauss_newton: bool) -> Curvature: ...

    @abstractmethod
    def line(self, direction: Tensor, sample: Sample) -> Line: ...

    @abstractmethod
    def preconditioner(self, curvature: Any) -> Any:
        """The default `Preconditioner` for a `curvature` that this point returned."""

    @abstractmethod
    def precise(self) -> PreciseLoss | str:
        """The loss in float64, or the reason why there is none."""

    @abstractmethod
    def doubt(self, estimate: Estimate) -> str | None:
        """Any sign that this estimate of the gap may be wrong, in words."""

    def kappa_g(self, tight: bool) -> float:
        """A bound on a row's gradient norm. Only a `tight` one may cost a pass."""
        return math.inf

    def kappa_h(self) -> float:
        """A bound on a row's Hessian norm."""
        return math.inf


class Oracle(Protocol):
    """A mean of `size` losses."""

    @property
    def size(self) -> int: ...

    @property
    def fingerprint(self) -> str:
        """Differs between problems, and is the same for one problem in every process."""

    @property
    def is_random(self) -> bool:
        """Whether the loss depends on random draws, as with dropout or augmentation."""

    def at(self, x: Tensor, meter: Meter, rng: Generator, trail: Trail | None = None) -> Point:
        """`trail` holds the steps that led to x, if they are known."""
