"""The negative binomial with a log link, whose variance is `mean + alpha * mean^2`."""

from __future__ import annotations

import math
from dataclasses import dataclass

import torch
import torch.nn.functional as F
from torch import Tensor

from ...tracing.tape import Call, as_one_call
from ...tracing.validation import check_targets
from ..hessian.rows import over_outputs
from .base import Derivatives, Family, Options, RowLoss, as_columns
from .logistic import Logistic

RULE = "counts cannot be negative"


@as_one_call
def negative_binomial_loss(input: Tensor, target: Tensor, alpha: float) -> Tensor:
    odds, target = input + math.log(alpha), target.to(input.dtype)
    losses = -target * F.logsigmoid(odds) - F.logsigmoid(-odds) / alpha
    return torch.where(target >= 0, losses - _least(target, alpha), math.nan).mean()


def _least(counts: Tensor, alpha: float) -> Tensor:
    """Each count's loss when the mean equals it."""
    return torch.special.xlog1py(counts, 1 / (alpha * counts)) + (alpha * counts).log1p() / alpha


@dataclass(frozen=True)
class NegativeBinomial(Logistic):
    """The logistic loss of y successes and `1 / alpha` failures, at odds of `alpha * mean`."""

    least: Tensor
    alpha: float

    def derivatives(self, z: Tensor) -> Derivatives:
        values, slopes, hessians = super().derivatives(z + math.log(self.alpha))
        return values.addcmul_(self.scale, self.least, value=-1), slopes, hessians

    def typical_curvature(self, z: Tensor) -> Tensor:
        return self.scale * (self.positive / (1 + self.alpha * self.positive)).clamp(min=1e-3)


def _row_loss(
    options: Options, targets: Tensor, row_weights: Tensor, outputs: int
) -> tuple[RowLoss, Tensor]:
    counts, alpha = as_columns(targets, outputs, row_weights), options["alpha"]
    check_targets(counts, 0, math.inf, RULE)
    counts, failures = counts.T.contiguous(), row_weights.new_full((), 1 / alpha)
    least = over_outputs(_least(counts, alpha))
    return NegativeBinomial(row_weights / outputs, counts, failures, least, alpha), row_weights


def _check_call(call: Call, targets: Tensor, first_row: int) -> None:
    check_targets(targets, 0, math.inf, RULE, first_row)


FAMILIES = [
    Family(
        function=negative_binomial_loss,
        row_loss=_row_loss,
        target_checks={negative_binomial_loss: _check_call},
    )
]
