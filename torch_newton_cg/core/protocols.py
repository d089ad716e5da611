"""The values that oracles, preconditioners and the iteration pass to each other.

All vectors are flat, with one entry for each of the n parameters.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

from torch import Tensor

from .errors import BudgetSpent

Operator = Callable[[Tensor], Tensor]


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
    # From the accuracy loop: its rounds, the accuracy that it wanted, the one that it has
    # reached, and the rows that Bernstein's bound asked for.
    rounds: int = 1
    required_accuracy: float = 0.0
    accuracy: float = 0.0
    required_size: float = 0.0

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

    def approximated(self, shift: Tensor, rough: bool) -> Curvature:
        """Itself, or a faster approximation whose error is small beside `diag(shift)`.

        With `rough`, it need only give a good step, since the stop test will not use it.
        """

    def diagonal(self) -> Tensor:
        """Roughly its diagonal."""

    def round_off_diagonal(self, among: Tensor) -> Tensor:
        """The diagonal at those entries of the mask `among` that round-off affects, else 0."""

    def metric(self) -> Tensor:
        """A diagonal in the Hessian's units that stays positive where the Hessian vanishes."""


class Inverse(Protocol):
    """A factored approximation M of the Hessian."""

    @property
    def cost(self) -> float:
        """The work of building it, in rows of a Hessian product."""

    @property
    def trust(self) -> float:
        """The relative residual, in M's norm, below which the stop test may believe CG.

        It is 0 if round-off keeps any solve from finding the whole Newton decrement.
        """

    def operator(self, shift: Tensor) -> Operator:
        """`r -> (M + diag(shift))^-1 r`. It may use the shift that it was built with."""
