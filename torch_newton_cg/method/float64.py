"""What an objective gives to the checks of a claim, which run on all rows in float64."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, Protocol

from torch import Tensor

from ..core.protocols import Inverse, Operator
from .penalty import Penalty

# On an exponential tail, a Newton step moves a row's logit by about 1 however small the gap is.
TAIL_MOVE = 0.5
# Rows are fitted as well as only separable ones can be, once all but this share of their curvature
# is gone.
SATURATED = 0.01
# A row may dominate the curvature if its weighted squared norm is this many times the median.
HEAVY_ROW = 100
# With the Hessian scaled to a unit diagonal, round-off hides eigenvalues below this many ulps.
HIDDEN_ULPS = 32


@dataclass(frozen=True)
class Estimate:
    """The Newton step from which a gap was estimated, and the system that it solves."""

    step: Tensor
    curvature: Any  # As the point has returned it.
    inverse: Inverse | None
    penalty: Penalty
    allowed: float  # The gap `f - f*` that `tol` permits.


class PreciseHessian(Protocol):
    def times(self, vector: Tensor) -> Tensor: ...

    def dense(self, basis: Tensor | None = None) -> Tensor:
        """H, or `B'HB` without forming H."""

    def preconditioner(self, shift: Tensor, eps: float) -> tuple[Tensor, Operator]:
        """The diagonal of `H + diag(shift)`, and an approximate inverse. `eps` is the data's."""


class PreciseLoss(Protocol):
    like: Tensor  # The other methods take vectors of this dtype and device.
    can_factor: bool  # Whether the whole Hessian is affordable.
    is_smooth: bool  # Whether the gradient is known to be continuous.

    def value(self, x: Tensor) -> tuple[float, Tensor]:
        """The mean loss and its gradient, or NaN."""

    def hessian(self, x: Tensor, free: Tensor) -> PreciseHessian:
        """`free` masks the entries that move and have no penalty."""

    def gap_bound(self, x: Tensor, gradient: Tensor, penalty: Penalty) -> float:
        """`penalty.gap_bound(gradient)`, or a bound that also allows for free biases."""
