"""The squared hinge: on labels of -1 and 1, or on classes as in `multi_margin_loss(p=2)`."""

from __future__ import annotations

import math
from dataclasses import dataclass

import torch
import torch.nn.functional as F
from torch import Tensor

from ...tracing.tape import Call, as_one_call
from ...tracing.validation import check_targets, refuse_targets
from ..hessian.rows import MarginHessians, RowHessians, over_outputs
from .base import Derivatives, Family, Options, RowLoss, as_columns, slopes_over_curvatures


@as_one_call
def squared_hinge_loss(input: Tensor, target: Tensor) -> Tensor:
    return (1 - target * input).relu().square().mean()


@dataclass(frozen=True)
class SquaredHinge(RowLoss):
    """`scale * sum(max(0, 1 - signs * z)^2)`."""

    signs: Tensor
    is_piecewise = True

    def derivatives(self, z: Tensor) -> Derivatives:
        misses = (1 - self.signs * z).relu_()
        hessians = RowHessians(misses.sign().mul_(2 * self.scale))
        values = over_outputs(misses.square()) * self.scale
        return values, hessians.times(misses.mul_(self.signs).neg_()), hessians

    def slope_bound(self, outputs: int, largest_logit: float) -> float:
        return 2 * math.sqrt(outputs) * float(self.scale.max()) * (1 + largest_logit)

    def typical_curvature(self, z: Tensor) -> Tensor:
        return 2 * self.scale.expand_as(z)

    def dispersion(self, z: Tensor) -> tuple[Tensor, Tensor]:
        return slopes_over_curvatures(self, z)


@dataclass(frozen=True)
class MultiMargin(RowLoss):
    """`scale * sum(max(0, margin - z[label] + z)^2)` over the other classes. `own` is one-hot."""

    own: Tensor
    margin: float
    shift_invariant = is_piecewise = True

    def derivatives(self, z: Tensor) -> Derivatives:
        misses = (z - (z * self.own).sum(0)).add_(self.margin).relu_().mul_(1 - self.own)
        pushes = misses * (2 * self.scale)
        hessians = MarginHessians(misses.sign().mul_(2 * self.scale), self.own)
        return misses.square().sum(0) * self.scale, pushes - self.own * pushes.sum(0), hessians

    def slope_bound(self, outputs: int, largest_logit: float) -> float:
        return 2 * outputs * float(self.scale.max()) * (abs(self.margin) + 2 * largest_logit)

    def dispersion(self, z: Tensor) -> tuple[Tensor, Tensor]:
        squares, curvatures = slopes_over_curvatures(self, z)
        return squares.sum(0).expand_as(z), curvatures.sum(0).expand_as(z)


def _check_signs(targets: Tensor, first_row: int = 0) -> None:
    rule = "the squared hinge takes labels of -1 and 1"
    check_targets(targets, -1, 1, rule, first_row)
    refuse_targets(targets, targets.abs() != 1, rule, first_row)


def _binary(
    options: Options, targets: Tensor, row_weights: Tensor, outputs: int
) -> tuple[RowLoss, Tensor]:
    signs = as_columns(targets, outputs, row_weights)
    _check_signs(signs)
    return SquaredHinge(row_weights / outputs, signs.T.contiguous()), row_weights


def _covers(options: Options, target: Tensor, outputs: int) -> bool:
    return target.ndim == 1 and options["p"] == 2


def _check_labels(labels: Tensor, classes: int, first_row: int = 0) -> None:
    rule = f"the model has {classes} outputs, so labels run from 0 to {classes - 1}"
    check_targets(labels, 0, classes - 1, rule, first_row)


def _multiclass(
    options: Options, targets: Tensor, row_weights: Tensor, outputs: int
) -> tuple[RowLoss, Tensor]:
    labels, weight = targets.to(row_weights.device).long(), options["weight"]
    _check_labels(labels, outputs)
    own = (torch.arange(outputs, device=labels.device)[:, None] == labels).to(row_weights.dtype)
    scale = row_weights / outputs * (1 if weight is None else weight[labels])
    return MultiMargin(scale, own, float(options["margin"])), row_weights


def _check_binary_call(call: Call, targets: Tensor, first_row: int) -> None:
    _check_signs(targets, first_row)


def _check_multiclass_call(call: Call, targets: Tensor, first_row: int) -> None:
    _check_labels(targets, call.args[0].shape[-1], first_row)


FAMILIES = [
    Family(
        function=squared_hinge_loss,
        row_loss=_binary,
        target_checks={squared_hinge_loss: _check_binary_call},
    ),
    Family(
        function=F.multi_margin_loss,
        covers=_covers,
        row_loss=_multiclass,
        target_checks={F.multi_margin_loss: _check_multiclass_call},
    ),
]
