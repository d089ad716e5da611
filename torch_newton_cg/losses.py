"""Losses for convex heads that torch does not have.

Each is called as `loss(output, target)`, and returns the mean. In the first three the output is the
logarithm of the mean, and the loss is half the deviance, which is zero for a perfect fit.
"""

from __future__ import annotations

from numbers import Real

from torch import Tensor, nn

from .core.checks import check_positive
from .linear.families.hinge import squared_hinge_loss
from .linear.families.negative_binomial import negative_binomial_loss
from .linear.families.tweedie import tweedie_loss

__all__ = ["GammaLoss", "NegativeBinomialLoss", "SquaredHingeLoss", "TweedieLoss"]


class GammaLoss(nn.Module):
    """For targets above 0, whose spread is in proportion to the mean. The output is `log(mean)`."""

    def __init__(self) -> None:
        super().__init__()

    def forward(self, input: Tensor, target: Tensor) -> Tensor:
        return tweedie_loss(input, target, 2.0)


class TweedieLoss(nn.Module):
    """For targets of 0 or more, such as insurance claims. The output is `log(mean)`.

    Args:
        power: The variance is in proportion to `mean^power`. From 1 (Poisson) to 2 (Gamma).
    """

    def __init__(self, power: float = 1.5) -> None:
        super().__init__()
        if not (isinstance(power, Real) and 1 <= float(power) <= 2):
            raise ValueError(
                f"power must be from 1 to 2, where the loss is convex, but is {power!r}."
            )
        self.power: float = float(power)

    def forward(self, input: Tensor, target: Tensor) -> Tensor:
        return tweedie_loss(input, target, self.power)

    def extra_repr(self) -> str:
        return f"power={self.power}"


class NegativeBinomialLoss(nn.Module):
    """For counts that vary more than Poisson's. The output is `log(mean)`.

    Args:
        alpha: The variance is `mean + alpha * mean^2`. It is fixed, not fitted.
    """

    def __init__(self, alpha: float = 1.0) -> None:
        super().__init__()
        check_positive("alpha", alpha)
        self.alpha = float(alpha)

    def forward(self, input: Tensor, target: Tensor) -> Tensor:
        return negative_binomial_loss(input, target, self.alpha)

    def extra_repr(self) -> str:
        return f"alpha={self.alpha}"


class SquaredHingeLoss(nn.Module):
    """`max(0, 1 - target * output)^2` for labels of -1 and 1: a linear support vector machine."""

    def __init__(self) -> None:
        super().__init__()

    def forward(self, input: Tensor, target: Tensor) -> Tensor:
        return squared_hinge_loss(input, target)
