"""What only some objectives can do. A `Point` has an ability by inheriting its class."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import Protocol

from numpy.random import Generator
from torch import Tensor

from ..core.protocols import Sample
from .penalty import Penalty


class Subspace(Protocol):
    """The mean loss on `x + coefficients @ directions`. Coefficients are float64, on the CPU."""

    slope: Tensor  # The gradient with respect to the coefficients, at x.
    hessian: Tensor  # The Hessian with respect to the coefficients, at x.
    is_exact: bool  # If not, it is an estimate from some of the rows.

    def at(self, coefficients: Tensor) -> tuple[float, Tensor]:
        """The change in the loss from x, and its gradient with respect to the coefficients."""

    def curvature_left(self, coefficients: Tensor, penalty: float) -> float:
        """The share of the curvature at x that is still there at these coefficients.

        It is the smaller of two ratios, after to before: of the Hessian's trace, and of the
        curvature along the first direction plus `penalty`.
        """


class KnownRows(ABC):
    """A head on the tuned path, which knows each row's gradient and curvature exactly."""

    @abstractmethod
    def subspace(self, direction: Tensor, last_step: Tensor | None, rng: Generator) -> Subspace:
        """The loss in the plane of the two vectors, which is cheap to search."""

    @abstractmethod
    def rows_by_curvature(self, size: int, rng: Generator) -> Sample: ...

    @abstractmethod
    def unsampled_curvature(self, size: int) -> Tensor:
        """The diagonal curvature that a uniform sample of this size may well have missed."""


class SingleLayer(ABC):
    """One linear layer, for which zero is a sound start and not a saddle."""

    @abstractmethod
    def sound_start(self, sample: Sample, penalty: Penalty) -> tuple[Tensor, float]:
        """Zero weights, with the best biases if they are cheap to find, and the mean loss there.

        They are clamped to the penalty's bounds.
        """


class Inexact(ABC):
    """A loss that has an error even on all rows."""

    @abstractmethod
    def require_accuracy(self, relative_error: float) -> None:
        """Bring the gradient g within `relative_error * |g|`."""

    @abstractmethod
    def values(self, step: Tensor, accuracy: float) -> tuple[float, float]:
        """`f(x)` and `f(x + step)`, each within `accuracy`."""


class Clamping(ABC):
    """A closure, which may clamp the parameters that it is given."""

    @abstractmethod
    def settled(self, x: Tensor, was_tried: bool) -> Tensor:
        """Where it leaves x. `was_tried` says that x was the line search's last trial."""

    @abstractmethod
    def unblocked(self, penalty: Penalty) -> Tensor:
        """0 for entries that it clamps to a bound which the gradient pushes against, else 1."""
