"""The direction in torch's operations: Adam's normalisation, in each matrix's own eigenvectors.

This is the path of accelerators, of sharded parameters and of installs with no compiler, and the
reference for the C code. The gradients are copied into one buffer. Matrices of one shape are
rotated together there, and the work on single entries takes a few kernels for all parameters.
"""

from __future__ import annotations

import itertools
import math
from collections import defaultdict

import torch
from torch import Tensor

from ..cadence import due_at
from ..scalars import Number, beside, number_of, summed
from ..team import Team
from .basis import Blocks
from .bucket import Bucket
from .entries import MEANS, SQUARES
from .protocol import LARGEST_MOVE, Update, newest_weight
from .slot import Slot

# A product's round-off depends on its address. With aligned blocks, all ranks find the same bits.
ALIGNMENT = 64
LEAST_MOMENTUM = 1e-3  # Its share of a step, where we must divide by that share.


class Reference:
    """The slots have one dtype, device and sharding."""

    def __init__(self, slots: list[Slot], team: Team) -> None:
        alike = defaultdict(list)
        for slot in slots:
            alike[slot.layout, due_at(slot.step) if slot.layout.is_rotated else None].append(slot)
        self.buckets, self.team = list(map(Bucket, alike.values())), team
        self.slots = [slot for bucket in self.buckets for slot in bucket.slots]
        self.share = team.share(slots[0].sharding)
        # The buffer holds block k of bucket b from `starts[b, k]` on. The residuals come first.
        self.starts, self.size = {}, 0
        for k, (b, bucket) in itertools.product(range(len(MEANS)), enumerate(self.buckets)):
            if k == 0 or bucket.layout.is_rotated:
                self.starts[b, k] = self.size + (-self.size % ALIGNMENT if k else 0)
                self.size = self.starts[b, k] + math.prod(bucket.shapes[k])

    def measure(self, with_slope: bool) -> tuple[Number, Number]:
        square = number_of(_square([slot.gradient for slot in self.slots])) * self.share
        if not with_slope:
            return square, 0.0
        slopes = [bucket.slope(self.team) for bucket in self.buckets]
        return square, number_of(torch.stack(slopes).sum())

    def update(self, update: Update) -> tuple[Number, Number]:
        buffer = self.slots[0]["exp_avg"].new_empty(self.size)
        matrices = buffer[: sum(slot.weights.numel() for slot in self.slots)]
        blocks = self._blocks(buffer)
        pairs, pieces = list(zip(self.buckets, blocks, strict=True)), self._pieces(blocks)
        steps = pieces[: len(self.slots)]
        torch._foreach_copy_(steps, [slot.gradient for slot in self.slots])
        if isinstance(update.scale, Tensor) or update.scale < 1:
            matrices.nan_to_num_(0.0, 0.0, 0.0).mul_(beside(update.scale, buffer))
        gradients = matrices.clone() if update.measures else None

        for bucket, own in pairs:
            bucket.rotate(own)
        factor = self._normalise(buffer, pieces, update)
        for bucket, own in pairs:
            bucket.rotate_back(own, update.scales_tables)

        found: tuple[Number, Number] = 0.0, 0.0
        if gradients is not None:
            descent = number_of(gradients @ matrices * beside(factor, buffer)) * self.share
            found = self._momentum_square(), descent
        self._move(matrices, steps, update._replace(length=update.length * factor))
        for bucket, own in pairs:
            bucket.after_move(own)
        torch._foreach_add_([slot.state["step"] for slot in self.slots], 1)
        return found

    def _blocks(self, buffer: Tensor) -> list[Blocks]:
        """Each bucket's part of the buffer."""

        def block(b: int, k: int) -> Tensor:
            start, shape = self.starts.get((b, k), 0), self.buckets[b].shapes[k]
            return buffer[start : start + math.prod(shape)].view(shape)

        return [Blocks(*(block(b, k) for k in range(len(MEANS)))) for b in range(len(self.buckets))]

    def _pieces(self, blocks: list[Blocks]) -> list[Tensor]:
        """A view for each moment. Those of the residuals come first."""
        return [piece for b, k in self.starts for piece in self.buckets[b].pieces(blocks[b], k)]

    def _normalise(self, buffer: Tensor, pieces: list[Tensor], update: Update) -> Number:
        """Add the coordinates in the buffer to their moments, and put their steps in their place.

        The steps are still to be multiplied by the result.
        """
        owners = [(slot, k) for b, k in self.starts for slot in self.buckets[b].slots]
        means, squares = ([slot[keys[k]] for slot, k in owners] for keys in (MEANS, SQUARES))
        floor = update.floor
        floor = floor.to(buffer) if isinstance(floor, Tensor) else buffer.new_full((), floor)
        news = self._pieces(self._blocks(torch.addcmul(floor, buffer, buffer)))
        weights = [newest_weight(update.beta2, slot.step) for slot, _ in owners]
        torch._foreach_lerp_(squares, news, weights)
        del news
        weights = [newest_weight(update.beta1, slot.step) for slot, _ in owners]
        torch._foreach_lerp_(means, pieces, weights)
        factor: Number = 1.0
        if isinstance(update.lean, Tensor):  # A lerp of lists takes no weight from the device.
            factor = (1 - update.lean).clamp(min=LEAST_MOMENTUM)
            buffer.mul_(beside(1 / factor - 1, buffer))
            torch._foreach_add_(pieces, means)
        else:
            torch._foreach_lerp_(pieces, means, 1 - update.lean)
        torch._foreach_div_(pieces, torch._foreach_sqrt(squares))
        largest = beside(LARGEST_MOVE / factor, buffer)
        buffer.clamp_(-largest, largest)
        return factor

    def _move(self, matrices: Tensor, steps: list[Tensor], update: Update) -> None:
        """`steps` are views of `matrices`."""
        weights = [slot.weights for slot in self.slots]
        if update.shrink is not None:  # The decay is no part of the displacement.
            origins = [slot["origin"] for slot in self.slots]
            torch._foreach_mul_(weights + origins, beside(1 - update.shrink, matrices))
        if isinstance(update.length, Tensor):
            matrices.mul_(beside(update.length, matrices))
            torch._foreach_sub_(weights, steps)
        else:
            torch._foreach_sub_(weights, steps, alpha=update.length)

    def _momentum_square(self) -> Number:
        by_share: dict[float, list[Tensor]] = defaultdict(list)
        for bucket in self.buckets:
            for key in MEANS if bucket.layout.is_rotated else MEANS[:1]:
                by_share[self.team.share(bucket.sharding_of(key))] += bucket.parts(key)
        return summed(number_of(_square(means)) * share for share, means in by_share.items())


def _square(tensors: list[Tensor]) -> Tensor:
    norms = torch.stack(torch._foreach_norm(tensors))
    return norms @ norms
