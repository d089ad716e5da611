"""`cross_entropy`, on class labels or on class probabilities."""

from __future__ import annotations

import math
from dataclasses import dataclass

import torch
import torch.nn.functional as F
from torch import Tensor

from ...core.devices import converted
from ...kernels.heads import Kind, Stage
from ...tracing.tape import Call
from ...tracing.validation import CLASS_LOSSES, check_targets, refuse_targets
from ..hessian.rows import RowHessians, SoftmaxHessians
from .base import (
    LEAN,
    Derivatives,
    Family,
    Options,
    RowLoss,
    least_probability,
    log_complement,
    one_for_each_output,
    unscaled,
    without_denormals,
)


@dataclass(frozen=True)
class CrossEntropy(RowLoss):
    """Its slopes are `p - target`, times the Hessians' scale."""

    shift_invariant = True

    def leaning(self, slopes: Tensor, hessians: RowHessians) -> SoftmaxHessians:
        assert isinstance(hessians, SoftmaxHessians)
        errors = unscaled(self.stretched(slopes), hessians.scale)
        return SoftmaxHessians(hessians.scale, errors.mul_(-LEAN).add_(hessians.p))


@dataclass(frozen=True)
class Softmax(CrossEntropy):
    """`-scale * log p[label]`."""

    labels: Tensor

    def derivatives(self, z: Tensor) -> Derivatives:
        labels, p = self.labels[None], _softmax(z)
        own = p.gather(0, labels)
        floored = own.numel() and float(own.min()) <= least_probability(z.dtype)
        log_own = z.log_softmax(0).gather(0, labels) if floored else own.log_()
        # On a row that is fitted well, 1 - p[label] would be all round-off. The sum of the
        # other classes is not.
        slopes = p.scatter(0, labels, 0.0)
        others = slopes.sum(0, keepdim=True)
        log_label = torch.where(others < 0.5, log_complement(others), log_own)[0]
        slopes.scatter_(0, labels, -others).mul_(self.scale)
        return -self.scale * log_label, slopes, SoftmaxHessians(self.scale, p)

    def stage(self) -> Stage:
        return Stage(Kind.SOFTMAX_LOSS, self.scale, self.labels, self.offset)

    def slope_bound(self, outputs: int, largest_logit: float) -> float:
        return math.sqrt(2) * float(self.scale.max())


@dataclass(frozen=True)
class SoftSoftmax(CrossEntropy):
    """`-scale * sum(targets * log p)`, for soft or smoothed targets (K, m)."""

    targets: Tensor

    def derivatives(self, z: Tensor) -> Derivatives:
        log_p, mass = z.log_softmax(0), self.targets.sum(0)
        p = without_denormals(log_p).exp_()
        values = -self.scale * (self.targets * log_p).sum(0)
        slopes = (p * mass).sub_(self.targets).mul_(self.scale)
        return values, slopes, SoftmaxHessians(self.scale * mass, p)

    def slope_bound(self, outputs: int, largest_logit: float) -> float:
        return math.sqrt(2) * float((self.scale * self.targets.sum(0)).max())


@dataclass(frozen=True)
class Smoothed(CrossEntropy):
    """Labels with smoothing. Their soft targets are made only for the rows at hand."""

    labels: Tensor
    smoothing: float
    weight: tuple[Tensor] | None  # Of the classes. The tuple keeps it from being taken for rows'.

    def derivatives(self, z: Tensor) -> Derivatives:
        targets, floor = z.new_empty(z.shape), self.smoothing / len(z)
        targets.fill_(floor).scatter_(0, self.labels[None], floor + 1 - self.smoothing)
        targets = (
            targets if self.weight is None else targets.mul_(converted(self.weight[0], z)[:, None])
        )
        return SoftSoftmax(self.scale, targets).derivatives(z)

    def slope_bound(self, outputs: int, largest_logit: float) -> float:
        return math.sqrt(2) * float(self.scale.max() * (self.weight[0].max() if self.weight else 1))


def _softmax(z: Tensor) -> Tensor:
    return z.softmax(0).clamp_(min=least_probability(z.dtype))


def _covers(options: Options, target: Tensor, outputs: int) -> bool:
    is_shaped = target.ndim == 1 + target.is_floating_point()
    return is_shaped and one_for_each_output(options["weight"], outputs)


def _row_loss(
    options: Options, targets: Tensor, row_weights: Tensor, outputs: int
) -> tuple[RowLoss, Tensor]:
    if targets.is_floating_point():
        return _soft_labels(options, targets.to(row_weights), row_weights), row_weights
    labels, scale = targets.to(row_weights.device).long(), row_weights
    if _check_labels(labels, outputs, options["ignore_index"]):
        kept = labels != options["ignore_index"]
        labels, scale = labels * kept, scale * kept
    counted = scale if options["weight"] is None else scale * options["weight"][labels]
    if not options["label_smoothing"]:
        return Softmax(counted, labels), counted
    weight = None if options["weight"] is None else (options["weight"],)
    return Smoothed(scale, labels, options["label_smoothing"], weight), counted


def _soft_labels(options: Options, targets: Tensor, scale: Tensor) -> RowLoss:
    check_targets(targets, 0, math.inf, "class probabilities cannot be negative")
    smoothing = options["label_smoothing"]
    targets = targets * (1 - smoothing) + smoothing / targets.shape[1]
    if options["weight"] is not None:
        targets *= options["weight"]
    return SoftSoftmax(scale, targets.T.contiguous())


def _check_labels(labels: Tensor, classes: int, ignore_index: int, first_row: int = 0) -> bool:
    """Returns whether any label is ignored."""
    low, high = map(int, labels.aminmax()) if labels.numel() else (0, 0)
    if low < 0 or high >= classes:
        wrong = ((labels < 0) | (labels >= classes)) & (labels != ignore_index)
        rule = f"the model has {classes} outputs, so labels run from 0 to {classes - 1}"
        refuse_targets(labels, wrong, rule, first_row)
    return low <= ignore_index <= high and bool((labels == ignore_index).any())


def _check_call(call: Call, targets: Tensor, first_row: int) -> None:
    if not targets.is_floating_point():
        classes = call.args[0].shape[min(1, call.args[0].ndim - 1)]
        _check_labels(targets, classes, call.arguments()["ignore_index"], first_row)


FAMILIES = [
    Family(
        function=F.cross_entropy,
        covers=_covers,
        row_loss=_row_loss,
        target_checks=dict.fromkeys(CLASS_LOSSES, _check_call),
    )
]
