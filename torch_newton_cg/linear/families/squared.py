"""`mse_loss`."""

from __future__ import annotations

import math
from dataclasses import dataclass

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


@dataclass(frozen=True)
class Squared(RowLoss):
    """`scale * sum(shares * (z - targets)^2)`."""

    targets: Tensor
    shares: Tensor | None = None

    @property
    def quadratic(self) -> bool:  # type: ignore[override]
        return self.shares is None

    def derivatives(self, z: Tensor) -> Derivatives:
        errors, bends = z - self.targets, 2 * self.scale
        hessians = RowHessians(bends.expand_as(z) if self.shares is None else bends * self.shares)
        slopes = hessians.times(errors)
        return over_outputs(errors.mul_(slopes)) / 2, slopes, hessians

    def slope_bound(self, outputs: int, largest_logit: float) -> float:
        error = largest_logit + float(self.targets.abs().max())
        share = 1.0 if self.shares is None else float(self.shares.max())
        return 2 * math.sqrt(outputs) * float(self.scale.max()) * share * error

    def dispersion(self, z: Tensor) -> tuple[Tensor, Tensor]:
        squares, curvatures = slopes_over_curvatures(self, z)
        return squares if self.shares is None else (squares / self.shares).nan_to_num_(), curvatures


def _covers(options: Options, target: Tensor, outputs: int) -> bool:
    return same_shape(options, target, outputs) and options.get("weight") is None


def _row_loss(
    options: Options, targets: Tensor, row_weights: Tensor, outputs: int
) -> tuple[RowLoss, Tensor]:
    targets = as_columns(targets, outputs, row_weights)
    check_targets(targets, -math.inf, math.inf, "targets must be finite")
    shares = None if options.get("weight") is None else options["weight"].T.contiguous()
    return Squared(row_weights / outputs, targets.T.contiguous(), shares), row_weights


FAMILIES = [Family(function=F.mse_loss, covers=_covers, row_loss=_row_loss)]
