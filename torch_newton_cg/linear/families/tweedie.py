"""Tweedie's family with a log link, from Poisson's at power 1 to the Gamma at power 2."""

from __future__ import annotations

import functools
import math
from dataclasses import dataclass

import torch
from torch import Tensor

from ...kernels.heads import Kind, Stage
from ...tracing.tape import Call, as_one_call
from ...tracing.validation import check_targets, refuse_targets
from ..hessian.rows import RowHessians, over_outputs
from .base import Derivatives, Family, Options, RowLoss, as_columns, without_denormals


@as_one_call
def tweedie_loss(input: Tensor, target: Tensor, power: float) -> Tensor:
    positive = target > 0
    reference = torch.where(positive, target, 1).to(input.dtype)
    losses = reference ** (2 - power) * _deviances(input - reference.log(), positive, power)
    return torch.where(positive | ((target == 0) & (power < 2)), losses, math.nan).mean()


def _deviances(errors: Tensor, positive: Tensor, power: float) -> Tensor:
    """Half the deviance of a target of 1 or 0. Written with `expm1`, a good fit cancels nothing."""

    def integral(rate: float, end: Tensor) -> Tensor:
        return (rate * end).expm1() / rate if rate else end

    if power == 2:
        return errors - integral(-1, errors)
    own = errors * positive
    at_zero = ((2 - power) * errors).exp() / (2 - power)
    return torch.where(positive, integral(2 - power, own) - integral(1 - power, own), at_zero)


@dataclass(frozen=True)
class Tweedie(RowLoss):
    """What follows from the targets is not stored, so that a float64 copy has it to full precision.

    In `sizes` and `logarithms`, 1 stands in for a target of 0.
    """

    targets: Tensor
    power: float

    @functools.cached_property
    def positive(self) -> Tensor:
        return self.targets > 0

    @functools.cached_property
    def logarithms(self) -> Tensor:
        return self.targets.log().nan_to_num_(neginf=0.0)

    @functools.cached_property
    def sizes(self) -> Tensor:
        """`y^(2 - power)`."""
        return (self.logarithms * (2 - self.power)).exp_()

    def derivatives(self, z: Tensor) -> Derivatives:
        errors, scale, power = z - self.logarithms, self.sizes * self.scale, self.power
        values = over_outputs(_deviances(errors, self.positive, power).mul_(scale))
        rising, falling = self._terms(errors)
        bends = (rising * (2 - power)).add_(falling, alpha=power - 1).mul_(scale)
        return values, rising.sub_(falling).mul_(scale), RowHessians(bends)

    def stage(self) -> Stage | None:
        is_gamma = self.power == 2
        return (
            Stage(Kind.GAMMA_LOSS, self.scale, self.logarithms, self.offset) if is_gamma else None
        )

    def select(self, rows: Tensor | slice | None) -> Tweedie:
        part = super().select(rows)
        if isinstance(rows, slice):  # Each pass takes the same slices.
            vars(part)["logarithms"] = self.logarithms[:, rows]
        return part

    def _terms(self, errors: Tensor) -> tuple[Tensor, Tensor]:
        """The slope is the first minus the second. The first is also the expected curvature."""
        rising = without_denormals(errors * (2 - self.power)).exp_()
        falling = without_denormals((errors * self.positive).mul_(1 - self.power)).exp_()
        return rising, falling.mul_(self.positive)

    def slope_bound(self, outputs: int, largest_logit: float) -> float:
        error = min(largest_logit + float(self.logarithms.abs().max()), 300)
        growth = math.exp(error * max(2 - self.power, self.power - 1))
        return math.sqrt(outputs) * float((self.scale * self.sizes).max()) * growth

    def typical_curvature(self, z: Tensor) -> Tensor:
        return self.scale * (self.sizes * self.positive).clamp(min=1e-3)

    def dispersion(self, z: Tensor) -> tuple[Tensor, Tensor]:
        """Pearson's estimate."""
        rising, falling = self._terms(self.shifted(z) - self.logarithms)
        squares = (rising - falling).square() / rising * self.sizes * self.scale
        return squares, self.scale.expand_as(z)


def _check(targets: Tensor, power: float, first_row: int = 0) -> None:
    rule = "Gamma targets are above 0" if power == 2 else "Tweedie targets cannot be negative"
    check_targets(targets, 0, math.inf, rule, first_row)
    if power == 2:
        refuse_targets(targets, targets == 0, rule, first_row)


def _row_loss(
    options: Options, targets: Tensor, row_weights: Tensor, outputs: int
) -> tuple[RowLoss, Tensor]:
    targets, power = as_columns(targets, outputs, row_weights), options["power"]
    _check(targets, power)
    return Tweedie(row_weights / outputs, targets.T.contiguous(), power), row_weights


def _check_call(call: Call, targets: Tensor, first_row: int) -> None:
    _check(targets, call.arguments()["power"], first_row)


FAMILIES = [
    Family(function=tweedie_loss, row_loss=_row_loss, target_checks={tweedie_loss: _check_call})
]
