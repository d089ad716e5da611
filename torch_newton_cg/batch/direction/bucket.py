"""Parameters of one shape that are due for the same work, and so share their matrix products."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from ..cadence import due_at
from ..sharding import Sharding
from ..team import Team
from .basis import SKETCH_WEIGHT, Bases, Blocks, improved
from .displacement import folded
from .entries import MEANS, SQUARES
from .protocol import LARGEST_MOVE
from .slot import Slot

# Rotated steps against a clamp or a rescaling come to rest in the wrong place. So before each
# refresh we check whether a matrix's norm has changed since the last step, by more than this share.
# One that was edited at most of the recent checks is not rotated.
EDIT_TOLERANCE, EDIT_WEIGHT = 1e-6, 0.25
# Weights that are held at a bound ask for longer steps forever, so only this share of their slope
# counts. A slope of exactly 0 would pass for a zero gradient.
EDITED_SHARE = 0.01


class Bucket:
    """It lives for one step. What it stacks are copies, which it writes back to the states."""

    def __init__(self, slots: list[Slot]) -> None:
        self.slots, self.layout, self.sharding = slots, slots[0].layout, slots[0].sharding
        self.due = due_at(slots[0].step)
        shape, (left, right), count = slots[0].weights.shape, self.layout.ranks, len(slots)
        rows, columns = math.prod(shape[:1]), math.prod(shape[1:])
        sides = (rows, columns), (left, columns), (rows, right), (left, right)
        self.shapes = [(count, *side) for side in sides]  # Of the `Blocks`.
        self._bases: Bases | None = None
        self._held: Tensor | None = None

    def parts(self, key: str) -> list[Tensor]:
        return [slot[key] for slot in self.slots]

    def pieces(self, blocks: Blocks, k: int) -> list[Tensor]:
        """Views of block k, in the shapes of its moments."""
        return _views(blocks[k], self.slots[0][MEANS[k]])

    def sharding_of(self, key: str) -> Sharding:
        return self.sharding.along(self.slots[0].schema.entries[key].axes)

    def slope(self, team: Team) -> Tensor:
        """This rank's summand of the gradients' product with the displacement."""
        gradients = self._folded([slot.gradient for slot in self.slots])
        weights = self._folded([slot.weights for slot in self.slots])
        origins = torch.stack(self.parts("origin"))
        products = weights.view_as(origins).sub_(origins).mul_(gradients.view_as(origins))
        if not self.layout.is_rotated:
            return products.sum() * team.share(self.sharding_of("origin"))
        shares = torch.where(self._is_edited(), EDITED_SHARE, 1.0)
        return (products.flatten(1).sum(1) * shares).sum() * team.share(self.sharding_of("origin"))

    def rotate(self, blocks: Blocks) -> None:
        """Split the gradients in `blocks.residual`, in place."""
        if not self.layout.is_rotated:
            return
        if self.due.refreshes:
            self._note_edits()
        self._held, self._bases = self._find_held(blocks), self._stacked_bases()
        if sketches := self._bases.split(blocks, self.due.sketches):
            means = self.parts("left_sketch") + self.parts("right_sketch")
            news = _views(sketches[0], means[0]) + _views(sketches[1].contiguous(), means[-1])
            torch._foreach_lerp_(means, news, SKETCH_WEIGHT)
        self._hold(blocks.residual)

    def rotate_back(self, blocks: Blocks, scales_tables: bool) -> None:
        """Leave the steps in `blocks.residual`."""
        if self._bases:
            self._hold(self._bases.join(blocks))
        elif scales_tables and self.layout.is_table:
            blocks.residual.mul_(torch.stack(self.parts("scale"))[:, None, None])

    def after_move(self, spare: Blocks) -> None:
        if self._bases and self.due.refreshes:
            self._refresh(self._bases, spare)
        if self._bases and self.due.precedes_refresh:
            edits = torch.stack(self.parts("edits"))
            edits[:, 0] = self._norms()
            self._store("edits", edits)
        self._bases = self._held = None

    def direction(self, scales_tables: bool) -> list[Tensor]:
        """The normalised momentum of each parameter."""

        def normalised(k: int) -> Tensor:
            step = self._stacked(MEANS[k], k) / self._stacked(SQUARES[k], k).sqrt()
            return step.clamp_(-LARGEST_MOVE, LARGEST_MOVE)

        residual = normalised(0)
        leading = [residual[:0]] * 3
        if self.layout.is_rotated:
            leading = [normalised(k) for k in range(1, len(MEANS))]
            self._bases, self._held = self._stacked_bases(), residual == 0
        self.rotate_back(blocks := Blocks(residual, *leading), scales_tables)
        return self.pieces(blocks, 0)

    def _folded(self, tensors: list[Tensor]) -> Tensor:
        if self.layout.folds == 1:
            return torch.stack(tensors)
        rows = torch.cat(tensors) if len(tensors) > 1 else tensors[0]
        return folded(rows, self.layout, self.sharding)

    def _find_held(self, blocks: Blocks) -> Tensor | None:
        """A rotation mixes the entries of a matrix, so those without a gradient must be held.

        A held entry's momentum stays exactly 0, which marks it until it gets a gradient.
        """
        if self.due.finds_masks:
            held = blocks.residual == 0
            self._store("exp_avg", self._stacked("exp_avg", 0).masked_fill_(held, 0))
            counts = self.sharding.total(held.flatten(1).any(1).float()).cpu().tolist()
            for slot, count in zip(self.slots, counts, strict=True):
                slot.state["is_masked"] = count > 0
            return held
        if any(slot.state.get("is_masked", True) for slot in self.slots):
            return torch.logical_or(blocks.residual, self._stacked("exp_avg", 0)).logical_not_()
        return None

    def _hold(self, matrices: Tensor) -> None:
        if self._held is not None:
            matrices.masked_fill_(self._held, 0)

    def _refresh(self, old: Bases, momentum: Blocks) -> None:
        """Improve the bases, and carry the momentum over to them."""
        for k, key in enumerate(MEANS):
            torch._foreach_copy_(self.pieces(momentum, k), self.parts(key))
        self._held = momentum.residual == 0
        self._hold(old.join(momentum))
        keeps = self._is_edited().logical_not()[:, None, None]
        for side in ("left", "right") if self.layout.ranks[0] else ("right",):
            self._improve(side, keeps)
        self._stacked_bases().split(momentum)
        self._hold(momentum.residual)
        for key, block in zip(MEANS, momentum, strict=True):
            self._store(key, block)

    def _improve(self, side: str, keeps: Tensor) -> None:
        """Each rank factors the whole of these thin matrices, and keeps its part."""
        keys, shape = (side, f"{side}_sketch"), self.slots[0].schema.entries[side].shape
        sharding, shape = self.sharding_of(side).stacked(), (len(self.slots), *shape)
        stacks = [sharding.whole(torch.stack(self.parts(key)), shape) for key in keys]
        vectors, sketch = (t if side == "left" else t.flatten(2).mT for t in stacks)
        for key, new in zip(keys, improved(vectors, sketch, keeps), strict=True):
            self._store(key, sharding.part(new if side == "left" else new.mT.reshape(shape)))

    def _note_edits(self) -> None:
        edits = torch.stack(self.parts("edits"))
        last = edits[:, 0]
        changed = ((self._norms() - last).abs_() > EDIT_TOLERANCE * last) & (last > 0)
        edits[:, 1].lerp_(changed.to(edits.dtype), EDIT_WEIGHT)
        self._store("edits", edits)

    def _is_edited(self) -> Tensor:
        return torch.stack(self.parts("edits"))[:, 1] > 0.5

    def _norms(self) -> Tensor:
        norms = torch.stack(torch._foreach_norm([slot.weights for slot in self.slots]))
        return self.sharding.total(norms.square_()).sqrt_() if self.sharding.cuts else norms

    def _stacked_bases(self) -> Bases:
        left, right = torch.stack(self.parts("left")), torch.stack(self.parts("right")).flatten(2)
        return Bases(left, right, self.sharding_of("left"), self.sharding_of("right"))

    def _stacked(self, key: str, block: int) -> Tensor:
        return torch.stack(self.parts(key)).view(self.shapes[block])

    def _store(self, key: str, stack: Tensor) -> None:
        parts = self.parts(key)
        torch._foreach_copy_(parts, _views(stack.contiguous(), parts[0]))


def _views(stack: Tensor, like: Tensor) -> list[Tensor]:
    return list(stack.view(len(stack), *like.shape).unbind())
