"""A head's loss with its two penalties, and its duality gap."""

from __future__ import annotations

import functools
import math
from dataclasses import dataclass

import torch
import torch.nn.functional as F
from torch import Tensor

from ...core.protocols import Gradient
from ...linear.head import Head
from ...linear.hessian.rows import inner
from ...linear.point import LinearPoint
from ...method.numerics.box import Box
from ...method.numerics.subproblem import least_slope
from ...method.numerics.whitening import EPS
from ..float64 import round_off

SLOPE_ULPS = 8  # A slope within this many times its round-off counts as zero.


@dataclass(frozen=True)
class Scales:
    """The columns' means and mean squares, and the curvature that they have at the start."""

    means: Tensor
    squares: Tensor
    variances: Tensor
    curvature: Tensor  # (K, 1)

    @classmethod
    def of(cls, head: Head) -> Scales:
        means, spread = head.moments
        squares, variances = spread + means * means, spread + head.constant_squares
        if head.features.sparse and head.trains_bias:
            blocks = head.features.blocks(None)
            sums = (b.transposed_times(spread.new_ones(1, s.stop - s.start))[0] for s, b in blocks)
            means = head.ranks.sum(sum(sums, means)) / head.shard.total
            variances = (squares - means * means).maximum(EPS * squares)
        bias = 0, int(head.trains_bias)
        squares, variances = (F.pad(part, bias, value=1.0) for part in (squares, variances))
        return cls(F.pad(means, bias), squares, variances, head.typical_curvature[:, None])


@dataclass(frozen=True)
class Penalised:
    """The objective at one point. Its gradient is on centred columns, without the L1 term."""

    point: LinearPoint
    smooth: Gradient  # Of the mean loss alone.
    decay: Tensor
    l1: Tensor
    moves: Tensor
    is_free: Tensor  # For each column, whether it moves with no penalty and no bound.
    scales: Scales
    toward: Tensor | None  # The centre of the L2 penalty.
    box: Box | None

    @functools.cached_property
    def x(self) -> Tensor:
        return self.point.head.as_matrix(self.point.x)

    @functools.cached_property
    def offset(self) -> Tensor:
        return self.x if self.toward is None else self.x - self.toward

    @functools.cached_property
    def l1_term(self) -> float:
        return float(inner(self.l1, self.x.abs()))

    @functools.cached_property
    def loss(self) -> float:
        l2_term = float(inner(self.decay * self.offset, self.offset)) / 2
        return self.smooth.loss + self.l1_term + l2_term

    @functools.cached_property
    def centre(self) -> Tensor:
        """Centring changes the bias, so it needs a bias that is free."""
        return self.scales.means if self.is_free[-1] else torch.zeros_like(self.scales.means)

    @functools.cached_property
    def metric(self) -> Tensor:
        spread = self.scales.variances if self.centre is self.scales.means else self.scales.squares
        return self.scales.curvature * spread

    @functools.cached_property
    def units(self) -> Tensor:
        return (self.metric + self.decay).rsqrt_().nan_to_num_(0.0, 0.0)

    @functools.cached_property
    def gradient(self) -> Tensor:
        gradient = self.point.head.as_matrix(self.smooth.value)
        centred = gradient.addcmul(gradient[:, -1:], self.centre, value=-1)
        return centred.addcmul_(self.decay, self.offset)

    @functools.cached_property
    def round_off(self) -> tuple[float, float]:
        """The least gap that float64 can hold, and the noise in the loss."""
        diagonal = (self.scales.curvature * self.scales.squares).flatten()
        return round_off(self.x.flatten(), diagonal, self.loss, self.l1_term)

    @functools.cached_property
    def slopes(self) -> Tensor:
        """The size of the smallest subgradient."""
        return least_slope(self.x, self.gradient, self.l1, self.box).abs_().mul_(self.moves)

    @functools.cached_property
    def violations(self) -> Tensor:
        """The slopes, less their round-off."""
        sums = EPS**2 * abs(self.loss) * self.scales.curvature * self.scales.squares
        blur = sums.add_(self.metric, alpha=self.round_off[0]).sqrt_().add_(self.l1, alpha=EPS)
        return self.slopes.sub(blur, alpha=SLOPE_ULPS).relu_()

    @functools.cached_property
    def duality_gap(self) -> float:
        return self._bound(self.slopes)

    @property
    def gap_beyond_round_off(self) -> float:
        """Only an estimate, since round-off can hide a slope as large as the L1 penalty."""
        return self._bound(self.violations)

    def _bound(self, slopes: Tensor) -> float:
        """A bound on `f - f*` over the entries with an L1 penalty.

        By convexity f lies above its tangent, whose minimum is finite on the ball where the L1 term
        is below f itself. The optimum is in that ball. An L2 penalty may give a tighter bound.
        """
        slopes = slopes * (self.l1 > 0)
        worst = float((slopes / self.l1).nan_to_num_(0.0).max())
        on_ball = float(inner(slopes, self.x.abs())) + worst * max(abs(self.loss), self.l1_term)
        by_ridge = (slopes.square_() / self.decay).nan_to_num_(0.0, math.inf).sum()
        return min(on_ball, float(by_ridge) / 2)
