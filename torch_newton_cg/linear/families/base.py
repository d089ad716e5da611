"""What a loss family consists of: a `Family` record, and the `RowLoss` that it makes."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import torch
from torch import Tensor

from ...core.devices import converted
from ...core.flat import wide_sum
from ...data.shards import Shard
from ...kernels.heads import Stage, sweep
from ...kernels.native import takes
from ...tracing.validation import TargetCheck, check_offset_shape
from ..hessian.rows import PerRow, RowHessians, SoftmaxHessians

# A row that is classified badly wrong has a steep slope and hardly any curvature, so Newton's step
# overshoots on it. Moving its probabilities this share of the way to its target prevents that.
LEAN = 0.2

Derivatives = tuple[Tensor, Tensor, RowHessians]
"""The rows' losses (m,), and their gradients (K, m) and Hessians in the logits."""


@dataclass(frozen=True)
class RowLoss(PerRow):
    """Each row's loss, with its first two derivatives in the logits.

    `scale` (m,) weighs the rows, so that the plain mean of their losses is the user's loss.
    The logits are multiplied by `gain` (m,), and then `offset`, (K, m) or (1, m), is added to them.
    `constant` (m,) is added to the losses.
    """

    scale: Tensor
    gain: Tensor | None = field(default=None, kw_only=True)
    offset: Tensor | None = field(default=None, kw_only=True)
    constant: Tensor | None = field(default=None, kw_only=True)
    #: Whether adding one number to all of a row's logits changes nothing.
    shift_invariant = False
    #: Whether all outputs have the same Hessian, wherever the parameters are.
    quadratic = False
    #: Whether the gradient is known to be continuous.
    is_smooth = True
    #: Whether the curvature may jump, so that its value here says little about a step away.
    is_piecewise = False
    #: The loss takes so many rows together, so none can be drawn by itself.
    positions = 1

    def derivatives(self, z: Tensor) -> Derivatives:
        """By torch's operations, at logits that include the gain and the offset."""
        raise NotImplementedError

    def exact(self) -> RowLoss:
        """The same loss, without any curvature that was added to help the steps."""
        return self

    def stretched(self, z: Tensor) -> Tensor:
        return z if self.gain is None else z * self.gain

    def shifted(self, z: Tensor) -> Tensor:
        return z if self.offset is None else z + self.offset

    def expand(self, z: Tensor) -> Derivatives:
        if stage := takes(z := self.stretched(z)) and self.stage():
            stage, (values, slopes, hessians) = self.with_results(stage, z)
            sweep(None, stage, logits=z)
        else:
            values, slopes, hessians = self.derivatives(self.shifted(z))
        if self.gain is not None:
            slopes, hessians = slopes.mul_(self.gain), hessians.stretched(self.gain)
        return values if self.constant is None else values + self.constant, slopes, hessians

    def stage(self) -> Stage | None:
        """The loss without its gain and its constant, as the kernels know it, if they do."""
        return None

    def whole_stage(self) -> Stage | None:
        """A stage that is the whole loss but for `summed_constant`."""
        return self.stage() if self.gain is None else None

    def summed_constant(self, rows: int) -> float:
        return 0.0 if self.constant is None else wide_sum(self.constant.expand(rows))

    def with_results(self, stage: Stage, z: Tensor) -> tuple[Stage, Derivatives]:
        """The stage with room for its results, and the derivatives that it will fill in."""
        values, slopes, bends = results = (
            z.new_empty(z.shape[1]),
            z.new_empty(z.shape),
            z.new_empty(z.shape),
        )
        hessians = (
            SoftmaxHessians(self.scale, bends) if self.shift_invariant else RowHessians(bends)
        )
        return replace(stage, results=results), (values, slopes, hessians)

    def row_values(self, z: Tensor) -> Tensor:
        return self.expand(z)[0]

    def hessians(self, z: Tensor) -> RowHessians:
        return self.expand(z)[2]

    def leaning(self, slopes: Tensor, hessians: RowHessians) -> RowHessians:
        """The Hessians part of the way to the targets, for a family that gains by it."""
        return hessians

    def scaled(self, factor: float) -> RowLoss:
        constant = None if self.constant is None else self.constant * factor
        return replace(self, scale=self.scale * factor, constant=constant)

    def slope_bound(self, outputs: int, largest_logit: float) -> float:
        """A bound on the norm of any row's gradient. This and the next two leave out the gain."""
        raise NotImplementedError

    def typical_curvature(self, z: Tensor) -> Tensor:
        """The Hessians' diagonal before anything is fitted; `z` is zero."""
        return self.derivatives(z)[2].diagonal()

    def dispersion(self, z: Tensor) -> tuple[Tensor, Tensor] | None:
        """Two tensors (K, m). The ratio of their sums over the rows is each output's dispersion.

        None if the loss is a negative log-likelihood as it stands.
        """
        return None


def unscaled(slopes: Tensor, scale: Tensor) -> Tensor:
    """A row of weight zero gets zeros."""
    return slopes / scale.clamp(min=torch.finfo(slopes.dtype).tiny)


def slopes_over_curvatures(loss: RowLoss, z: Tensor) -> tuple[Tensor, Tensor]:
    """The dispersion of a loss whose slopes vary alike on all rows."""
    _, slopes, hessians = loss.expand(z)
    return (slopes.square() / loss.scale).nan_to_num(), hessians.diagonal()


Options = Mapping[str, Any]
"""The arguments of a call of a loss by name, without `input` and `target`."""


def same_shape(options: Options, target: Tensor, outputs: int) -> bool:
    """Whether there is one target for each of a row's outputs."""
    return target.shape[1:] == (outputs,)


@dataclass(frozen=True, kw_only=True)
class Family:
    """One loss that takes the tuned path.

    Attributes:
        function: The function whose call identifies the family.
        covers: `(options, targets, outputs)`: whether `row_loss` is right for a call with these
            options, and targets by row. If not, the loss is judged by its values.
        row_loss: `(options, targets, row_weights, outputs)`: the loss of the rows, and how much
            each row counts in the divisor of the mean. It refuses targets that are out of range.
        target_checks: For fits through autograd: the torch functions that would fail on a wrong
            target without naming its row, each with a check that names it.
    """

    function: Callable[..., Tensor]
    covers: Callable[[Options, Tensor, int], bool] = same_shape
    row_loss: Callable[[Options, Tensor, Tensor, int], tuple[RowLoss, Tensor]]
    target_checks: Mapping[Any, TargetCheck] = field(default_factory=dict)


def mean_over_rows(
    family: Family, options: Options, target: Tensor, weights: Tensor, outputs: int, shard: Shard
) -> tuple[RowLoss, float]:
    """The loss, scaled so that its plain mean over all rows is the user's, and the rows that count.

    There a row counts as its weight says. A class's weight does not make more rows of it.
    """
    options = {k: v.to(weights) if isinstance(v, Tensor) else v for k, v in options.items()}
    with shard.ranks.together():
        loss, counted = family.row_loss(options, target, weights, outputs)
    (mass,) = shard.ranks.total(wide_sum(counted) * (1 if counted.ndim else shard.length))
    if not mass > 0:
        raise ValueError(
            "No row counts in the loss: every label is ignore_index or has the weight 0. "
            "Check the labels and the weights."
        )
    loss = loss.scaled(shard.total / mass)
    if options.get("weight") is not None:
        (mass,) = shard.ranks.total(wide_sum((weights * (counted != 0)).expand(shard.length)))
    return loss, mass


def with_offset(loss: RowLoss, offset: Tensor | None, outputs: int) -> RowLoss:
    """`offset` has the rows on its first axis."""
    if offset is None:
        return loss
    check_offset_shape(offset, outputs)
    columns = converted(offset.reshape(len(offset), offset.shape[1:].numel()), loss.scale)
    return replace(loss, offset=columns.T.contiguous())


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
