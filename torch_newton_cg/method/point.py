"""What the iteration asks of an objective.

An oracle describes the mean loss alone. The penalty is the same on every row, so it is never
sampled, and `Iterate` adds it.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from typing import TYPE_CHECKING, Any, Protocol

from numpy.random import Generator
from torch import Tensor

from ..core.protocols import Curvature, Gradient, Line, Meter, PreciseLoss, Sample
from .trail import Trail

if TYPE_CHECKING:
    from .system import Preconditioner, System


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


class Subspace(Protocol):
    """The mean loss on `x + coefficients @ directions`. Coefficients are float64, on the CPU."""

    slope: Tensor  # The gradient with respect to the coefficients, at x.
    hessian: Tensor  # The Hessian with respect to the coefficients, at x.

    def at(self, coefficients: Tensor) -> tuple[float, Tensor]:
        """The change in the loss from x, and its gradient with respect to the coefficients."""

    def curvature_left(self, coefficients: Tensor, penalty: float) -> float:
        """The share of the curvature at x that is still there at these coefficients.

        It is the smaller of two ratios, after to before: of the Hessian's trace, and of the
        curvature along the first direction plus `penalty`.
        """


class Point(ABC):
    """The mean loss around one x. It may cache results between calls.

    The abstract methods are all that the paper needs. The others are optional extras.
    """

    #: Whether the loss is convex, and each row's gradient and curvature are known exactly.
    knows_each_row = False
    #: Whether the loss has an error even on all rows, so that it must be read through `values`.
    is_inexact = False
    #: Whether the model is one linear layer, for which zero is a sound start and not a saddle.
    is_single_layer = False
    #: Whether the loss is known to have a continuous gradient.
    is_smooth = False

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
    def preconditioner(self, curvature: Any) -> Preconditioner:
        """The default preconditioner for a `curvature` that this point returned."""

    def kappa_g(self, tight: bool) -> float:
        """A bound on a row's gradient norm. Only a `tight` one may cost a pass."""
        return math.inf

    def kappa_h(self) -> float:
        """A bound on a row's Hessian norm."""
        return math.inf

    def subspace(self, direction: Tensor, last_step: Tensor | None) -> Subspace | None:
        """The loss in the plane of the two vectors, if it can be searched without reading data."""
        return None

    def rows_by_curvature(self, size: int, rng: Generator) -> Sample | None:
        """Rows drawn in proportion to their curvature, if that is known."""
        return None

    def unsampled_curvature(self, size: int) -> Tensor | float:
        """The diagonal curvature that a uniform sample of this size may well have missed."""
        return 0.0

    def is_doubtful(self, system: System, decay: Tensor, allowed: float) -> bool:
        """Whether the stop test may have missed a gap above `allowed`, and so needs an audit."""
        return True

    def precise(self) -> PreciseLoss | None:
        """The loss in float64, for the audit."""
        return None

    def settled(self, x: Tensor) -> Tensor:
        """Where the last trial, at x, left the parameters. A closure may clamp them."""
        return x

    def jump_to(self, x: Tensor) -> Tensor:
        """Like `settled`, for a point that no trial has visited."""
        return x

    def loss_at_origin(self, sample: Sample) -> float:
        """The loss with all parameters at zero. Only for a single layer."""
        raise NotImplementedError

    def sound_start(self) -> tuple[Tensor, float] | None:
        """Parameters at which a single layer's loss does not overflow, and that loss."""
        return None

    def require_accuracy(self, relative_error: float) -> None:  # noqa: B027
        """Have an inexact objective bring its gradient g within `relative_error * |g|`."""

    def values(self, step: Tensor, accuracy: float) -> tuple[float, float]:
        """`f(x)` and `f(x + step)`, each within `accuracy`. Only for an inexact objective."""
        raise NotImplementedError
