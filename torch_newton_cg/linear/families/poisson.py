"""`poisson_nll_loss`, on the logarithms of the rates."""

from __future__ import annotations

import math
from dataclasses import dataclass

import torch
import torch.nn.functional as F
from torch import Tensor

from ...tracing.tape import Call
from ...tracing.validation import check_targets
from ..hessian.rows import RowHessians, over_outputs
from .base import Derivatives, Family, Options, RowLoss, as_columns, same_shape, without_denormals

RULE = "counts cannot be negative"


@dataclass(frozen=True)
class Poisson(RowLoss):
    """`scale * sum(exp(z) - counts * z)`."""

    counts: Tensor

    def derivatives(self, z: Tensor) -> Derivatives:
        rates = without_denormals(z).exp_()
        values = self.scale * over_outputs(rates.addcmul(self.counts, z, value=-1))
        return values, (rates - self.counts).mul_(self.scale), RowHessians(rates * self.scale)

    def slope_bound(self, outputs: int, largest_logit: float) -> float:
        error = max(math.exp(min(largest_logit, 300)), float(self.counts.abs().max()))
        return math.sqrt(outputs) * float(self.scale.max()) * error

    def typical_curvature(self, z: Tensor) -> Tensor:
        return self.scale * self.counts.clamp(min=1e-3)  # Fitted rates are near the counts.


def _covers(options: Options, target: Tensor, outputs: int) -> bool:
    return same_shape(options, target, outputs) and options["log_input"]


def _row_loss(
    options: Options, targets: Tensor, row_weights: Tensor, outputs: int
) -> tuple[RowLoss, Tensor]:
    counts, constant = as_columns(targets, outputs, row_weights), None
    check_targets(counts, 0, math.inf, RULE)
    if options["full"]:
        stirling = counts * counts.log() - counts + (2 * math.pi * counts).log() / 2
        constant = torch.where(counts > 1, stirling, 0).mean(1) * row_weights
    return Poisson(row_weights / outputs, counts.T.contiguous(), constant=constant), row_weights


def _check_call(call: Call, targets: Tensor, first_row: int) -> None:
    check_targets(targets, 0, math.inf, RULE, first_row)


FAMILIES = [
    Family(
        function=F.poisson_nll_loss,
        covers=_covers,
        row_loss=_row_loss,
        target_checks={F.poisson_nll_loss: _check_call},
    )
]
