"""Any loss of single samples, with its derivatives from autograd on the head's outputs alone."""

from __future__ import annotations

import contextlib
import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from ...autograd.domain import value_or_nan
from ...core.devices import converted
from ...core.flat import FlatParameters
from ...data.batch import map_tensors
from ...data.shards import Ranks
from ...tracing.row_losses import row_losses
from ...tracing.widening import Widening
from ..hessian.rows import FullHessians, RowHessians
from .base import Derivatives, RowLoss

PROBES = 4  # Products that estimate the diagonal of a Hessian that is not formed.


@dataclass(frozen=True)
class Traits:
    """What trying the loss has shown. `detect/loss/checks.py` finds it out."""

    is_diagonal: bool = True  # Whether each logit has a term of its own.
    is_formed: bool = True  # Whether each row's Hessian is small enough to form.
    shift_invariant: bool = False
    curvature: float = 1.0  # A typical second derivative.

    @classmethod
    def of_all(cls, found: Sequence[Traits]) -> Traits:
        is_diagonal = all(traits.is_diagonal for traits in found)
        shift_invariant = all(traits.shift_invariant for traits in found)
        is_formed = all(traits.is_formed for traits in found)
        return cls(is_diagonal, is_formed, shift_invariant, max(t.curvature for t in found))


@dataclass(frozen=True)
class UserLoss:
    """The user's mean loss, as a function of logits (K, m) and of each row's sample, by number."""

    output: Callable[[Tensor], Any]  # The model's output, from a copy of the logits (m, K).
    function: Callable[[Any, Any], Tensor]
    targets: Any  # Of all samples.
    positions: int  # Each sample has so many rows, one after the other.
    dtype: torch.dtype  # The model's.

    def arguments(self, z: Tensor, samples: Tensor) -> tuple[Any, Any]:
        """Copies, since the loss may work in place."""

        def taken(targets: Tensor) -> Tensor:
            targets = targets.index_select(0, samples[:: self.positions].to(targets.device))
            is_widened = targets.is_floating_point() and z.dtype != self.dtype
            return converted(targets, z) if is_widened else targets.to(z.device)

        with self._in_dtype_of(z):
            output = self.output(z.T.clone(memory_format=torch.contiguous_format))
        return output, map_tensors(taken, self.targets)

    def mean(self, z: Tensor, samples: Tensor) -> Tensor:
        if len(samples) == self.positions:  # Two copies of a sample survive a `squeeze()`.
            z, samples = z.repeat(1, 2), samples.repeat(2)
        return self.of(z, *self.arguments(z, samples))

    def of(self, like: Tensor, output: Any, target: Any) -> Tensor:
        with self._in_dtype_of(like):
            return self.function(output, target).reshape(())

    def by_row(self, z: Tensor, samples: Tensor) -> Tensor:
        """Each row gets the loss of its sample."""
        function = functools.partial(self.of, z)
        every = torch.arange(len(samples) // self.positions, device=z.device)
        losses = row_losses(function, *self.arguments(z, samples), len(every), every)
        return losses.to(z.dtype).repeat_interleave(self.positions)

    def derivatives(
        self, z: Tensor, samples: Tensor
    ) -> tuple[Tensor, Tensor, Callable[..., Tensor]]:
        """The mean, each row's slopes, and a function that applies the Hessian."""
        z = z.detach().requires_grad_()
        with torch.enable_grad():
            mean = self.mean(z, samples)
            (slopes,) = torch.autograd.grad(mean * z.shape[1], z, create_graph=True)

        def bend(vectors: Tensor) -> Tensor:
            if not slopes.requires_grad:
                return torch.zeros_like(vectors)
            options = {"retain_graph": True, "materialize_grads": True}
            return torch.autograd.grad(slopes, z, vectors, **options)[0].detach().clone()

        return mean.detach().to(z.dtype), slopes.detach(), bend

    def _in_dtype_of(self, z: Tensor) -> Any:
        return contextlib.nullcontext() if z.dtype == self.dtype else widening_to(z)


def widening_to(z: Tensor) -> Widening:
    """Whatever is combined with float64 logits becomes float64 too."""
    like = torch.empty(0, dtype=z.dtype, device=z.device)
    return Widening(FlatParameters([like]), of_every_tensor=True)


@dataclass(frozen=True)
class CustomLoss(RowLoss):
    """If each output has a term of its own, any negative curvature counts as zero."""

    samples: Tensor
    user: UserLoss
    traits: Traits
    shift_invariant: bool = False
    positions: int = 1
    keeps_signs: bool = False

    is_smooth = False
    is_piecewise = True

    def derivatives(self, z: Tensor) -> Derivatives:
        """Without row weights, each row's value is the mean: only their sum is needed."""
        found = None
        if z.shape[1]:
            found = value_or_nan(lambda: self.user.derivatives(z, self.samples), None, Ranks())
        if found is None:
            nan = torch.full_like(z, math.nan)
            return nan[0], nan, RowHessians(torch.zeros_like(z))
        mean, slopes, bend = found
        values = self.user.by_row(z, self.samples) if self.scale.ndim else mean.expand(z.shape[1])
        return values * self.scale, slopes * self.scale, self._hessians(bend, z)

    def row_values(self, z: Tensor) -> Tensor:
        nan = torch.full_like(z[0], math.nan)
        if not len(nan):
            return nan
        z = self.shifted(self.stretched(z))
        return value_or_nan(lambda: self.user.by_row(z, self.samples), nan, Ranks()) * self.scale

    def _hessians(self, bend: Callable[..., Tensor], z: Tensor) -> RowHessians:
        if self.traits.is_diagonal:
            bends = bend(torch.ones_like(z)).nan_to_num_(0.0, math.inf)
            return RowHessians((bends if self.keeps_signs else bends.clamp_(min=0)) * self.scale)
        if not self.traits.is_formed:
            return AutogradHessians(self.scale, z, self.samples, self.user)
        units = z.new_ones(len(z)).diag()
        matrices = torch.stack([bend(unit[:, None].expand_as(z)) for unit in units])
        matrices = matrices.nan_to_num_(0.0, 0.0, 0.0)
        return FullHessians(matrices * self.scale)

    def slope_bound(self, outputs: int, largest_logit: float) -> float:
        return math.inf

    def typical_curvature(self, z: Tensor) -> Tensor:
        return (self.scale * self.traits.curvature).expand_as(z)


@dataclass(frozen=True)
class AutogradHessians(RowHessians):
    """Known only by products, each a second backward pass. They may couple a sample's rows."""

    logits: Tensor
    samples: Tensor
    user: UserLoss
    gain: Tensor | float = 1.0

    @functools.cached_property
    def _bend(self) -> Callable[..., Tensor]:
        return self.user.derivatives(self.logits, self.samples)[2]

    def times(self, vectors: Tensor) -> Tensor:
        if vectors.ndim > 2:
            return torch.stack(list(map(self.times, vectors)))
        if not vectors.numel():
            return vectors
        bent = self._bend(vectors * self.gain).nan_to_num_(0.0, 0.0, 0.0)
        return bent.mul_(self.scale * self.gain)

    def stage(self) -> None:
        return None

    def stretched(self, gain: Tensor) -> AutogradHessians:
        return replace(self, gain=gain)

    def diagonal(self) -> Tensor:
        """Each probe covers every few logits. Their signs vary, so other entries tend to cancel."""
        places = torch.arange(self.logits.numel(), device=self.logits.device)
        places = places.view(self.logits.shape[::-1]).T
        signs = (places % 1009).square().to(self.logits.dtype).cos().sign()
        probes = (signs * (places % PROBES == first) for first in range(PROBES))
        return functools.reduce(torch.add, (self.times(p).mul_(p) for p in probes)).abs_()

    def norms(self) -> Tensor:
        return self.traces()

    def in_columns(self, matrix: Tensor, outputs: int) -> Tensor:
        units = matrix.new_ones(outputs).diag()[..., None]
        moves = (unit * column for unit in units for column in matrix.T)
        return torch.stack([(self.times(move) @ matrix).flatten() for move in moves])
