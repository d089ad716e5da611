"""`binary_cross_entropy_with_logits`, on one label or on several."""

from __future__ import annotations

import math
from dataclasses import dataclass

import torch
import torch.nn.functional as F
from torch import Tensor

from ...kernels.heads import Kind, Stage
from ...tracing.tape import Call
from ...tracing.validation import check_targets
from ..hessian.rows import RowHessians, over_outputs
from .base import (
    LEAN,
    Derivatives,
    Family,
    Options,
    RowLoss,
    as_columns,
    least_probability,
    log_complement,
    one_for_each_output,
    same_shape,
    unscaled,
)

RULE = "binary cross-entropy takes targets from 0 to 1"


@dataclass(frozen=True)
class Binary(RowLoss):
    """`-scale * sum(log sigmoid(-signs * z))`: `signs` is -1 for the label 1, and 1 for 0."""

    signs: Tensor

    def derivatives(self, z: Tensor) -> Derivatives:
        errors, limit = self.signs * z, -math.log(least_probability(z.dtype))
        near = errors.clamp(-limit, limit)
        wrong, right = near.sigmoid(), near.neg_().sigmoid_()  # `1 - p` is inexact near p = 1.
        values = errors.relu_().sub_(log_complement(torch.minimum(wrong, right)))
        wrong.mul_(self.scale)
        return (
            over_outputs(values).mul_(self.scale),
            wrong * self.signs,
            RowHessians(right.mul_(wrong)),
        )

    def leaning(self, slopes: Tensor, hessians: RowHessians) -> RowHessians:
        errors = unscaled(slopes, self.scale)
        return RowHessians(hessians.scale.addcmul(slopes, errors, value=LEAN).mul_(1 - LEAN))

    def stage(self) -> Stage:
        return Stage(Kind.LOGISTIC_LOSS, self.scale, self.signs, self.offset)

    def slope_bound(self, outputs: int, largest_logit: float) -> float:
        return math.sqrt(outputs) * float(self.scale.max())


@dataclass(frozen=True)
class Logistic(RowLoss):
    """`-scale * sum(positive * log sigmoid(z) + negative * log sigmoid(-z))`."""

    positive: Tensor
    negative: Tensor

    def derivatives(self, z: Tensor) -> Derivatives:
        positive, negative = self.positive * self.scale, self.negative * self.scale
        mass, limit = positive + negative, -math.log(least_probability(z.dtype))
        near = z.clamp(-limit, limit)
        p, q = near.sigmoid(), near.neg_().sigmoid_()  # `1 - p` is inexact near p = 1.
        tail = log_complement(torch.minimum(p, q))
        values = (
            (negative * F.relu(z)).addcmul_(positive, F.relu(-z)).addcmul_(mass, tail, value=-1)
        )
        slopes = (negative * p).addcmul_(positive, q, value=-1)
        return over_outputs(values), slopes, RowHessians(p.mul_(q).mul_(mass))

    def slope_bound(self, outputs: int, largest_logit: float) -> float:
        largest = max(float(self.positive.max()), float(self.negative.max()))
        return math.sqrt(outputs) * float(self.scale.max()) * largest


def _covers(options: Options, target: Tensor, outputs: int) -> bool:
    by_output = (one_for_each_output(options[name], outputs) for name in ("weight", "pos_weight"))
    return same_shape(options, target, outputs) and all(by_output)


def _row_loss(
    options: Options, targets: Tensor, row_weights: Tensor, outputs: int
) -> tuple[RowLoss, Tensor]:
    positive, scale = as_columns(targets, outputs, row_weights), row_weights / outputs
    check_targets(positive, 0, 1, RULE)
    negative, weight, pos_weight = 1 - positive, options["weight"], options["pos_weight"]
    if weight is pos_weight is None and not torch.dot(positive.flatten(), negative.flatten()):
        return Binary(scale, negative.sub_(positive).T.contiguous()), row_weights
    if pos_weight is not None:
        positive = positive * pos_weight.flatten()
    if weight is not None:
        weight = torch.atleast_2d(weight).flatten(0, -2)  # For each output, or also for each row.
        positive, negative = positive * weight, negative * weight
    return Logistic(scale, positive.T.contiguous(), negative.T.contiguous()), row_weights


def _check_call(call: Call, targets: Tensor, first_row: int) -> None:
    check_targets(targets, 0, 1, RULE, first_row)


FAMILIES = [
    Family(
        function=F.binary_cross_entropy_with_logits,
        covers=_covers,
        row_loss=_row_loss,
        target_checks=dict.fromkeys(
            (F.binary_cross_entropy_with_logits, F.binary_cross_entropy), _check_call
        ),
    )
]
