"""`huber_loss`, and `smooth_l1_loss`, which is Huber's divided by its threshold."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import torch.nn.functional as F
from torch import Tensor

from ...tracing.validation import check_targets
from ..hessian.rows import RowHessians, over_outputs
from .base import (
    Derivatives,
    Family,
    Options,
    RowLoss,
    as_columns,
    same_shape,
    slopes_over_curvatures,
)

# If less than this share of the errors is within `delta`, a step brings in many other rows. So
# those get up to SPREAD times the curvature that reweighted least squares would give them.
ENOUGH_INSIDE, SPREAD = 0.05, 0.3


@dataclass(frozen=True)
class Huber(RowLoss):
    """`scale * factor * e^2 / 2` for an error e up to `delta`, and linear beyond it."""

    targets: Tensor
    delta: float
    factor: float
    spreads: bool = True
    is_piecewise = True

    def exact(self) -> Huber:
        return replace(self, spreads=False)

    def derivatives(self, z: Tensor) -> Derivatives:
        errors, scale = z - self.targets, self.scale * self.factor
        clipped = errors.clamp(-self.delta, self.delta)
        bends = (clipped == errors).to(z.dtype)
        if self.spreads and (missing := 1 - float(bends.mean()) / ENOUGH_INSIDE) > 0:
            bends = bends.maximum(
                SPREAD * missing * self.delta / errors.abs().clamp(min=self.delta)
            )
        hessians = RowHessians(bends.mul_(scale))
        slopes = clipped * scale
        return over_outputs(errors.sub_(clipped, alpha=0.5).mul_(slopes)), slopes, hessians

    def slope_bound(self, outputs: int, largest_logit: float) -> float:
        return math.sqrt(outputs) * float(self.scale.max()) * self.factor * self.delta

    def typical_curvature(self, z: Tensor) -> Tensor:
        """That of the parabola which has the loss's slope, and its minimum at the target."""
        errors = (self.shifted(z) - self.targets).abs().clamp(min=self.delta)
        return self.scale * self.factor * self.delta / errors

    def dispersion(self, z: Tensor) -> tuple[Tensor, Tensor]:
        return slopes_over_curvatures(self, z)


def _covers(options: Options, target: Tensor, outputs: int) -> bool:
    is_plain = options.get("weight") is None and options.get("beta", 1) > 0
    return same_shape(options, target, outputs) and is_plain


def _row_loss(
    options: Options, targets: Tensor, row_weights: Tensor, outputs: int
) -> tuple[RowLoss, Tensor]:
    targets = as_columns(targets, outputs, row_weights)
    check_targets(targets, -math.inf, math.inf, "targets must be finite")
    beta = options.get("beta")
    delta, factor = (float(options["delta"]), 1.0) if beta is None else (float(beta), 1 / beta)
    return Huber(row_weights / outputs, targets.T.contiguous(), delta, factor), row_weights


FAMILIES = [
    Family(function=function, covers=_covers, row_loss=_row_loss)
    for function in (F.huber_loss, F.smooth_l1_loss)
]
