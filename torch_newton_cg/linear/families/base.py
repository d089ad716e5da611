"""What a loss family consists of: a `Family` record, and the `RowLoss` that it makes."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar

import torch
from torch import Tensor

from ...core.devices import converted
from ...tracing.validation import TargetCheck
from ..hessians import PerRow, RowHessians


@dataclass(frozen=True)
class RowLoss(PerRow):
    """Each row's loss, with its first two derivatives in the logits.

    `scale` (m,) weighs the rows, so that the plain mean of their losses is the user's loss.
    """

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


Options = Mapping[str, Any]
"""The arguments of a call of a loss by name, without `input` and `target`."""


def same_shape(options: Options, logits: Tensor, target: Tensor, rows: int, outputs: int) -> bool:
    """Whether there is one target for each of a row's outputs."""
    shaped = logits.shape == (rows, outputs) or (outputs == 1 and logits.numel() == rows)
    return shaped and target.shape == logits.shape


@dataclass(frozen=True, kw_only=True)
class Family:
    """One loss that takes the tuned path.

    Attributes:
        function: The torch function whose call identifies the family.
        covers: `(options, logits, target, rows, outputs)`: whether `row_loss` is right for a call
            with these options and shapes. If not, the fit goes through autograd.
        row_loss: `(options, targets, row_weights, outputs)`: the loss of the rows, and how much
            each row counts in the divisor of the mean. It refuses targets that are out of range.
        target_checks: For fits through autograd: the torch functions that would fail on a wrong
            target without naming its row, each with a check that names it.
    """

    function: Callable[..., Tensor]
    covers: Callable[[Options, Tensor, Tensor, int, int], bool] = same_shape
    row_loss: Callable[[Options, Tensor, Tensor, int], tuple[RowLoss, Tensor]]
    target_checks: Mapping[Any, TargetCheck] = field(default_factory=dict)


def as_columns(targets: Tensor, outputs: int, like: Tensor) -> Tensor:
    """(m, K), with the device and dtype of `like`."""
    return converted(targets.reshape(-1, outputs), like)


def one_for_each_output(weight: Tensor | None, outputs: int) -> bool:
    """Whether an optional weight of a loss is absent, a scalar, or one number for each output."""
    return weight is None or weight.shape[-1:].numel() == weight.numel() in (1, outputs)


def least_probability(dtype: torch.dtype) -> float:
    """A floor on probabilities. Products with denormal numbers are far slower on some CPUs."""
    return math.sqrt(torch.finfo(dtype).tiny)


def without_denormals(logarithms: Tensor) -> Tensor:
    return logarithms.clamp(min=math.log(least_probability(logarithms.dtype)))


def log_complement(q: Tensor) -> Tensor:
    """`log(1 - q)`, as exact as `log1p(-q)` and several times faster."""
    rounded = 1 - q
    return rounded.log().addcdiv_((1 - rounded).sub_(q), rounded)
