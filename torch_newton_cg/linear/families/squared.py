"""`mse_loss`."""

from __future__ import annotations

import math
from dataclasses import dataclass

import torch.nn.functional as F
from torch import Tensor

from ...tracing.validation import check_targets
from ..hessians import RowHessians, over_outputs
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
    """`scale * sum((z - targets)^2)`."""

    targets: Tensor
    quadratic = True

    def derivatives(self, z: Tensor) -> Derivatives:
        errors = z - self.targets
        hessians = RowHessians((2 * self.scale).expand_as(z))
        return self.scale * over_outputs(errors.square()), hessians.times(errors), hessians

    def slope_bound(self, outputs: int, largest_logit: float) -> float:
        error = largest_logit + float(self.targets.abs().max())
        return 2 * math.sqrt(outputs) * float(self.scale.max()) * error

    def dispersion(self, z: Tensor) -> tuple[Tensor, Tensor]:
        return slopes_over_curvatures(self, z)


def _covers(options: Options, logits: Tensor, target: Tensor, rows: int, outputs: int) -> bool:
    return same_shape(options, logits, target, rows, outputs) and options.get("weight") is None


def _row_loss(
    options: Options, targets: Tensor, row_weights: Tensor, outputs: int
) -> tuple[RowLoss, Tensor]:
    targets = as_columns(targets, outputs, row_weights)
    check_targets(targets, -math.inf, math.inf, "targets must be finite")
    return Squared(row_weights / outputs, targets.T.contiguous()), row_weights


FAMILIES = [Family(function=F.mse_loss, covers=_covers, row_loss=_row_loss)]
