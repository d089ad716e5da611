"""What the iteration asks of an objective and of a preconditioner.

An oracle describes the mean loss alone. The penalty is the same on every row, so it is never
sampled, and `Iterate` adds it. All vectors are flat, of length n.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol, runtime_checkable

from numpy.random import Generator
from torch import Tensor

from .trail import Trail

Operator = Callable[[Tensor], Tensor]


class BudgetSpent(Exception):
    """The next piece of work would overrun `max_passes`."""


class NonFiniteLoss(ValueError):
    """The loss or its gradient is NaN or infinite at the current parameters."""


@dataclass
class Meter:
    """Counts the rows that one step uses, and refuses work beyond its limit."""

    limit: float = math.inf
    used: int = 0

    @property
    def left(self) -> float:
        return self.limit - self.used

    def charge(self, rows: int) -> None:
        if rows > self.left:
            raise BudgetSpent
        self.used += rows


@dataclass(frozen=True)
class Sample:
    """`size` rows, in ascending order; `rows=None` is every row.

    A row counts with its entry of `weights`, or with `1 / size` if there are none.
    """

    size: int
    rows: Tensor | None = None
    weights: Tensor | None = None


@dataclass(frozen=True)
class Gradient:
    """Means over `size` rows: of the loss, of its gradient and of that gradient's squared norm.

    `mass` is what the means were divided by, if the loss does not count all rows alike.
    """

    size: int
    loss: float
    value: Tensor
    mean_square: float = 0.0
    mass: float | None = None
    rounds: int = 1

    def merge(self, other: Gradient) -> Gradient:
        """The means over the union of two disjoint samples."""
        own, added = (part.size if part.mass is None else part.mass for part in (self, other))
        share = added / (own + added) if added else 0.0
        return Gradient(
            self.size + other.size,
            self.loss + share * (other.loss - self.loss),
            self.value.lerp(other.value, share),
            self.mean_square + share * (other.mean_square - self.mean_square),
            own + added,
        )


@dataclass(frozen=True)
class Change:
    """The mean change of the rows' losses over a step, its variance and its largest size."""

    mean: float
    variance: float = 0.0
    largest: float = 0.0


Line = Callable[[float], Change]
"""`t -> f(x + t s) - f(x)`, both values from the same rows."""


class Curvature(Protocol):
    """A Hessian, or a stand-in for it, on a sample that stays fixed."""

    @property
    def size(self) -> int:
        """The rows in that sample."""

    def __call__(self, vector: Tensor) -> Tensor: ...

    def cheapened(self, shift: Tensor, rough: bool) -> Curvature:
        """Itself, or a faster one that serves as well once `diag(shift)` is added.

        A `rough` one need only serve for a step, and not for the stop test.
        """

    def diagonal(self) -> Tensor:
        """Roughly its diagonal."""

    def blurred(self, among: Tensor) -> Tensor:
        """That diagonal where `among` is true and a solve cannot get around its round-off, or 0."""

    def metric(self) -> Tensor:
        """A diagonal in the Hessian's units that stays positive where the Hessian vanishes."""


class Point(Protocol):
    """The mean loss around one x. It may keep work from one call for the next."""

    def loss(self) -> float:
        """On all rows."""

    def gradient(self, sample: Sample) -> Gradient: ...

    def curvature(self, sample: Sample, gauss_newton: bool) -> Curvature: ...

    def line(self, direction: Tensor, sample: Sample) -> Line: ...

    def kappa_g(self, tight: bool) -> float:
        """A bound on a row's gradient norm. Only a `tight` one may cost a pass."""

    def kappa_h(self) -> float:
        """A bound on a row's Hessian norm."""


class Subspace(Protocol):
    """The mean loss on `x + coefficients @ directions`. Coefficients are float64, on the CPU."""

    slope: Tensor  # The gradient in the coefficients at x,
    hessian: Tensor  # and the Hessian.

    def at(self, coefficients: Tensor) -> tuple[float, Tensor]:
        """The change from x, with its gradient."""

    def curvature_left(self, coefficients: Tensor, penalty: float) -> float:
        """The share that is left there of the Hessian's trace, or of the curvature along the first
        direction with `penalty` added if that is less. It is 0 while a huge row is fading.
        """


@runtime_checkable
class KeptLogits(Protocol):
    """A convex `Point` that knows each row's output, so that trials read no features."""

    def subspace(self, direction: Tensor, last_step: Tensor | None) -> Subspace: ...

    def bias_lever(self) -> float:
        """The damping of the weights that a unit of the bias's damping amounts to.

        On uncentred features a short move of the weights takes a long move of the bias.
        """

    def blind_spot(self, size: int) -> Tensor:
        """The diagonal curvature that a uniform sample of this size may well have missed."""

    def rows_by_curvature(self, size: int, rng: Generator) -> Sample: ...


@runtime_checkable
class SingleLayer(Protocol):
    """A `Point` of one linear layer, for which zero is a sound start and not a saddle."""

    def loss_at_origin(self, sample: Sample) -> float: ...


@runtime_checkable
class Tunable(Protocol):
    """A `Point` whose values and gradient come to any accuracy that is asked for."""

    def require(self, relative_error: float) -> None:
        """Have the gradient g come within `relative_error * |g|` of the true one."""

    def values(self, step: Tensor, accuracy: float) -> tuple[float, float]:
        """`f(x)` and `f(x + step)`, each within `accuracy`."""


class Oracle(Protocol):
    """A mean of `size` losses."""

    @property
    def size(self) -> int: ...

    @property
    def fingerprint(self) -> str:
        """Differs between problems, and is the same for one problem in every process."""

    def at(self, x: Tensor, meter: Meter, rng: Generator, trail: Trail | None = None) -> Point:
        """`trail` is the way that led to x, if it is known."""


class Inverse(Protocol):
    """A factored approximation M of the Hessian."""

    @property
    def cost(self) -> float:
        """The work of building it, in rows of a Hessian product."""

    @property
    def trust(self) -> float:
        """The relative residual, in its norm, at which CG has found the whole decrement.

        It is 0 if round-off hides a part of the decrement from any solve.
        """

    def operator(self, shift: Tensor) -> Operator:
        """`r -> (M + diag(shift))^-1 r`. It may use the shift that it was built with."""
