"""The loss of all rows, scaled so that its plain mean is the user's loss."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from ...core.devices import converted
from ...core.flat import wide_sum
from ...data.batch import map_tensors
from ...data.shards import Shard
from ...tracing.task import Task
from ..families import FAMILIES
from ..families.base import Family, Options, RowLoss, mean_over_rows, with_offset
from ..families.custom import CustomLoss, Traits, UserLoss
from .errors import NoHead, agreed
from .extract import Extract
from .loss.by_value import weighted_loss
from .loss.checks import examine
from .loss.divisors import NO_MEAN
from .reading import Reading


@dataclass(frozen=True)
class Rows:
    """This rank's. `first` is None if it has none."""

    task: Task
    extract: Extract
    first: Reading | None
    shard: Shard
    outputs: int
    like: Tensor

    @property
    def weights(self) -> Tensor | None:
        """That of each row's sample."""
        weights, samples = self.task.weights, self.extract.samples
        if weights is None:
            return None
        weights = converted(weights, self.like)
        if samples is None:
            return weights.repeat_interleave(self.extract.height // max(len(weights), 1))
        return weights[samples]

    def of_family(self, function: Any, options: Options) -> tuple[RowLoss, float]:
        """With the number of rows that count, as all three methods return it."""
        target = self.extract.target
        is_cpu = target.is_cpu  # The kernels take no subclass.
        return self._mean(
            FAMILIES[function], options, target.as_subclass(Tensor) if is_cpu else target
        )

    def by_value(self, function: Any, options: Options) -> tuple[RowLoss, float]:
        """Each batch's weights give its own mean, so they are multiplied by its share."""
        extract, ranks, like = self.extract, self.shard.ranks, self.like
        empty = dict.fromkeys(extract.masses, like.cpu())
        sample = map_tensors(Tensor.cpu, extract.divisors.sample)
        everywhere = ranks.gather(
            self.first and replace(extract.divisors, masses=empty, sample=sample)
        )
        found = sorted(filter(None, everywhere), key=lambda other: not other.counts)
        shared = [found[0].shared_with(other, self.task.loss_fn) for other in found]
        if not (names := [name for name in shared[0] if all(name in own for own in shared)]):
            raise NoHead(NO_MEAN)
        own, of_batch = extract.masses.get(names[0], like.new_zeros(0, 2)).T
        given = 1.0 if self.task.weights is None else converted(self.task.weights, like)
        constants = converted(extract.constants, like) * own
        divisor, constant = ranks.total(wide_sum(own * given), wide_sum(constants))
        if not divisor > 0:
            raise NoHead("no row counts in the loss")
        weights = like.new_zeros(0, 1) if extract.weights is None else extract.weights
        weights = weights * (of_batch * given * (self.shard.total / divisor))[extract.samples, None]
        if ranks.max(weights.shape[1] > 1):
            weights = weights.expand(-1, self.outputs)
        loss = weighted_loss(function, options, extract.target, weights, self.outputs)[0]
        counted = (weights != 0).to(like.dtype).mean(1) * (
            1 if self.weights is None else self.weights
        )
        if constant:
            loss = replace(loss, constant=like.new_full((), constant / divisor))
        return loss, ranks.total(wide_sum(counted))[0]

    def custom(self, positions: int) -> tuple[RowLoss, float]:
        task, first, like = self.task, self.first, self.like
        targets = map_tensors(lambda tensor: tensor.to(like.device), self.extract.target)
        output = first.terms.output if first else None
        user = UserLoss(output or Tensor.clone, task.loss_fn, targets, positions, like.dtype)
        own = agreed(
            self.shard.ranks, lambda: first and examine(task, user, len(task.rows), first.logits)
        )
        traits = Traits.of_all(list(filter(None, self.shard.ranks.gather(own))))
        samples = torch.arange(self.extract.height, device=like.device) // positions

        def row_loss(_: Options, __: Tensor, weights: Tensor, ___: int) -> tuple[RowLoss, Tensor]:
            flags = traits.shift_invariant, positions
            return CustomLoss(weights, samples, user, traits, *flags), weights

        loss, mass = self._mean(Family(function=task.loss_fn, row_loss=row_loss), {}, samples)
        return loss, mass / positions

    def with_linear_part(self, loss: RowLoss) -> RowLoss:
        """With the gain and the offset that lie between the head and its loss."""
        gain, offset = self.extract.gain, self.extract.offset
        if offset is not None:
            offset = offset.T.contiguous().expand(-1, self.extract.height)
        loss = replace(
            loss, gain=gain[0] if gain is not None and len(gain) == 1 else gain, offset=offset
        )
        with self.shard.ranks.together():
            offsets = None if self.extract.has_offsets else self.task.offsets
            return with_offset(loss, offsets, self.outputs)

    def _mean(self, family: Family, options: Options, target: Tensor) -> tuple[RowLoss, float]:
        weights = self.like.new_ones(()) if self.weights is None else self.weights
        return mean_over_rows(family, options, target, weights, self.outputs, self.shard)
