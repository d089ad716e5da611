"""Any loss that acts row by row, with its derivatives from autograd on the head's outputs alone."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ...autograd.domain import value_or_nan
from ...core.flat import FlatParameters
from ...data.shards import Ranks
from ...tracing.row_losses import row_losses
from ...tracing.widening import Widening
from ..hessians import FullHessians, RowHessians
from .base import Derivatives, RowLoss


@dataclass(frozen=True)
class Traits:
    """What trying the loss has shown. `detect/loss_checks.py` finds it out."""

    is_diagonal: bool = True  # Whether each output has a term of its own.
    shift_invariant: bool = False
    curvature: float = 1.0  # A typical second derivative.

    @classmethod
    def of_all(cls, found: Sequence[Traits]) -> Traits:
        is_diagonal = all(traits.is_diagonal for traits in found)
        shift_invariant = all(traits.shift_invariant for traits in found)
        return cls(is_diagonal, shift_invariant, max(traits.curvature for traits in found))


@dataclass(frozen=True)
class UserLoss:
    """The user's mean loss, as a function of logits (K, m) and of targets with the rows last."""

    function: Callable[[Any, Any], Tensor]
    shape: tuple[int, ...]  # Of one row of the model's output.
    dtype: torch.dtype  # The model's.

    def arguments(self, z: Tensor, targets: Tensor) -> tuple[Tensor, Tensor]:
        """Copies, since the loss may work in place."""
        pair = z.T.reshape(-1, *self.shape), targets.movedim(-1, 0)
        output, target = (t.clone(memory_format=torch.contiguous_format) for t in pair)
        return output, target

    def mean(self, z: Tensor, targets: Tensor) -> Tensor:
        output, target = self.arguments(z, targets)
        if len(output) == 1:  # Two copies of a row survive a `squeeze()`.
            output, target = torch.cat([output, output]), torch.cat([target, target])
        return self._call(output, target)

    def by_row(self, z: Tensor, targets: Tensor) -> Tensor:
        rows = torch.arange(z.shape[1], device=z.device)
        return row_losses(self._call, *self.arguments(z, targets), len(rows), rows).to(z.dtype)

    def _call(self, output: Tensor, target: Tensor) -> Tensor:
        mode: Any = contextlib.nullcontext()
        if output.dtype != self.dtype:
            like = torch.empty(0, dtype=output.dtype, device=output.device)
            mode = Widening(FlatParameters([like]), of_every_tensor=True)
        with mode:
            return self.function(output, target).reshape(())

    def derivatives(
        self, z: Tensor, targets: Tensor
    ) -> tuple[Tensor, Tensor, Callable[..., Tensor]]:
        """The mean, each row's slopes, and a function that applies the rows' Hessians."""
        z = z.detach().requires_grad_()
        with torch.enable_grad():
            mean = self.mean(z, targets)
            (slopes,) = torch.autograd.grad(mean * z.shape[1], z, create_graph=True)

        def bend(vectors: Tensor) -> Tensor:
            if not slopes.requires_grad:
                return torch.zeros_like(vectors)
            options = {"retain_graph": True, "materialize_grads": True}
            return torch.autograd.grad(slopes, z, vectors, **options)[0].detach().clone()

        return mean.detach().to(z.dtype), slopes.detach(), bend


@dataclass(frozen=True)
class CustomLoss(RowLoss):
    """If each output has a term of its own, any negative curvature counts as zero."""

    targets: Tensor
    user: UserLoss
    traits: Traits
    shift_invariant: bool = False
    keeps_signs: bool = False
    is_smooth = False
    is_piecewise = True

    def derivatives(self, z: Tensor) -> Derivatives:
        """Without row weights, each row's value is the mean: only their sum is needed."""
        found = None
        if z.shape[1]:
            found = value_or_nan(lambda: self.user.derivatives(z, self.targets), None, Ranks())
        if found is None:
            nan = torch.full_like(z, math.nan)
            return nan[0], nan, self._hessians(torch.zeros_like, z)
        mean, slopes, bend = found
        values = self.user.by_row(z, self.targets) if self.scale.ndim else mean.expand(z.shape[1])
        return values * self.scale, slopes * self.scale, self._hessians(bend, z)

    def row_values(self, z: Tensor) -> Tensor:
        nan = torch.full_like(z[0], math.nan)
        if not len(nan):
            return nan
        z = self.shifted(z)
        return value_or_nan(lambda: self.user.by_row(z, self.targets), nan, Ranks()) * self.scale

    def _hessians(self, bend: Callable[..., Tensor], z: Tensor) -> RowHessians:
        if self.traits.is_diagonal:
            bends = bend(torch.ones_like(z)).nan_to_num_(0.0, math.inf)
            return RowHessians((bends if self.keeps_signs else bends.clamp_(min=0)) * self.scale)
        units = z.new_ones(len(z)).diag()
        matrices = torch.stack([bend(unit[:, None].expand_as(z)) for unit in units])
        matrices = matrices.nan_to_num_(0.0, 0.0, 0.0)
        return FullHessians(matrices * self.scale)

    def slope_bound(self, outputs: int, largest_logit: float) -> float:
        return math.inf

    def typical_curvature(self, z: Tensor) -> Tensor:
        return (self.scale * self.traits.curvature).expand_as(z)
