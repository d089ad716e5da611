"""Row losses with their first two derivatives in the logits.

Each is scaled so that its plain mean over the rows is the user's loss, whatever its weights.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import ClassVar

import torch
import torch.nn.functional as F
from torch import Tensor

from .hessians import PerRow, RowHessians, SoftmaxHessians, over_outputs


@dataclass(frozen=True)
class RowLoss(PerRow):
    """`scale` (m,) weighs the rows."""

    scale: Tensor
    #: Whether adding one number to all of a row's logits changes nothing.
    shift_invariant: ClassVar[bool] = False
    #: Whether all outputs have the same Hessian, wherever the parameters are.
    quadratic: ClassVar[bool] = False

    def expand(self, z: Tensor) -> tuple[Tensor, Tensor, RowHessians]:
        """Values (m,), gradients (K, m) and Hessians."""
        raise NotImplementedError

    def hessians(self, z: Tensor) -> RowHessians:
        return self.expand(z)[2]

    def scaled(self, factor: float) -> RowLoss:
        return replace(self, scale=self.scale * factor)

    def slope_bound(self, outputs: int, largest_logit: float) -> float:
        """A bound on the norm of any row's gradient."""
        raise NotImplementedError

    def typical_curvature(self, z: Tensor) -> Tensor:
        """The Hessians' diagonal before anything is fitted; `z` is zero."""
        return self.hessians(z).diagonal()


def _least(dtype: torch.dtype) -> float:
    """A floor on probabilities. Products with denormal numbers are far slower on some CPUs."""
    return math.sqrt(torch.finfo(dtype).tiny)


def _without_denormals(logarithms: Tensor) -> Tensor:
    return logarithms.clamp(min=math.log(_least(logarithms.dtype)))


def _softmax(z: Tensor) -> Tensor:
    return z.softmax(0).clamp_(min=_least(z.dtype))


def _log_complement(q: Tensor) -> Tensor:
    """`log(1 - q)`, as exact as `log1p(-q)` and several times faster."""
    rounded = 1 - q
    return rounded.log().addcdiv_((1 - rounded).sub_(q), rounded)


@dataclass(frozen=True)
class Softmax(RowLoss):
    """`-scale * log p[label]`."""

    labels: Tensor
    shift_invariant = True

    def expand(self, z: Tensor) -> tuple[Tensor, Tensor, RowHessians]:
        labels, p = self.labels[None], _softmax(z)
        own = p.gather(0, labels)
        floored = own.numel() and float(own.min()) <= _least(z.dtype)
        log_own = z.log_softmax(0).gather(0, labels) if floored else own.log_()
        # On a row that is fitted well, 1 - p[label] would be all round-off. The sum of the
        # other classes is not.
        slopes = p.scatter(0, labels, 0.0)
        others = slopes.sum(0, keepdim=True)
        log_label = torch.where(others < 0.5, _log_complement(others), log_own)[0]
        slopes.scatter_(0, labels, -others).mul_(self.scale)
        return -self.scale * log_label, slopes, SoftmaxHessians(self.scale, p)

    def hessians(self, z: Tensor) -> RowHessians:
        return SoftmaxHessians(self.scale, _softmax(z))

    def slope_bound(self, outputs: int, largest_logit: float) -> float:
        return math.sqrt(2) * float(self.scale.max())


@dataclass(frozen=True)
class SoftSoftmax(RowLoss):
    """`-scale * sum(targets * log p)`, for soft or smoothed targets (K, m)."""

    targets: Tensor
    shift_invariant = True

    def expand(self, z: Tensor) -> tuple[Tensor, Tensor, RowHessians]:
        log_p, mass = z.log_softmax(0), self.targets.sum(0)
        p = _without_denormals(log_p).exp_()
        values = -self.scale * (self.targets * log_p).sum(0)
        slopes = (p * mass).sub_(self.targets).mul_(self.scale)
        return values, slopes, SoftmaxHessians(self.scale * mass, p)

    def slope_bound(self, outputs: int, largest_logit: float) -> float:
        return math.sqrt(2) * float((self.scale * self.targets.sum(0)).max())


@dataclass(frozen=True)
class Binary(RowLoss):
    """`-scale * sum(log sigmoid(-signs * z))`: `signs` is -1 for the label 1, and 1 for 0."""

    signs: Tensor

    def expand(self, z: Tensor) -> tuple[Tensor, Tensor, RowHessians]:
        errors, limit = self.signs * z, -math.log(_least(z.dtype))
        near = errors.clamp(-limit, limit)
        wrong, right = near.sigmoid(), near.neg_().sigmoid_()  # Both, since 1 - p loses the tail.
        values = errors.relu_().sub_(_log_complement(torch.minimum(wrong, right)))
        wrong.mul_(self.scale)
        return (
            over_outputs(values).mul_(self.scale),
            wrong * self.signs,
            RowHessians(right.mul_(wrong)),
        )

    def slope_bound(self, outputs: int, largest_logit: float) -> float:
        return math.sqrt(outputs) * float(self.scale.max())


@dataclass(frozen=True)
class Logistic(RowLoss):
    """`-scale * sum(positive * log sigmoid(z) + negative * log sigmoid(-z))`."""

    positive: Tensor
    negative: Tensor

    def expand(self, z: Tensor) -> tuple[Tensor, Tensor, RowHessians]:
        positive, negative = self.positive * self.scale, self.negative * self.scale
        mass, limit = positive + negative, -math.log(_least(z.dtype))
        near = z.clamp(-limit, limit)
        p, q = near.sigmoid(), near.neg_().sigmoid_()  # Both, since 1 - p loses the tail.
        tail = _log_complement(torch.minimum(p, q))
        values = (
            (negative * F.relu(z)).addcmul_(positive, F.relu(-z)).addcmul_(mass, tail, value=-1)
        )
        slopes = (negative * p).addcmul_(positive, q, value=-1)
        return over_outputs(values), slopes, RowHessians(p.mul_(q).mul_(mass))

    def slope_bound(self, outputs: int, largest_logit: float) -> float:
        largest = max(float(self.positive.max()), float(self.negative.max()))
        return math.sqrt(outputs) * float(self.scale.max()) * largest


@dataclass(frozen=True)
class Squared(RowLoss):
    """`scale * sum((z - targets)^2)`."""

    targets: Tensor
    quadratic = True

    def expand(self, z: Tensor) -> tuple[Tensor, Tensor, RowHessians]:
        errors = z - self.targets
        hessians = RowHessians((2 * self.scale).expand_as(z))
        return self.scale * over_outputs(errors.square()), hessians.times(errors), hessians

    def slope_bound(self, outputs: int, largest_logit: float) -> float:
        error = largest_logit + float(self.targets.abs().max())
        return 2 * math.sqrt(outputs) * float(self.scale.max()) * error


@dataclass(frozen=True)
class Poisson(RowLoss):
    """`scale * (sum(exp(z) - counts * z) + constant)`."""

    counts: Tensor
    constant: Tensor

    def expand(self, z: Tensor) -> tuple[Tensor, Tensor, RowHessians]:
        rates = _without_denormals(z).exp_()
        values = self.scale * (
            over_outputs(rates.addcmul(self.counts, z, value=-1)) + self.constant
        )
        return values, (rates - self.counts).mul_(self.scale), RowHessians(rates * self.scale)

    def slope_bound(self, outputs: int, largest_logit: float) -> float:
        error = max(math.exp(min(largest_logit, 300)), float(self.counts.abs().max()))
        return math.sqrt(outputs) * float(self.scale.max()) * error

    def typical_curvature(self, z: Tensor) -> Tensor:
        return self.scale * self.counts.clamp(min=1e-3)  # The rates end near the counts.
