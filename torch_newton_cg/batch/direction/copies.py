"""Steps on contiguous copies in full precision, for weights that are not like that."""

from __future__ import annotations

import copy
from collections.abc import Callable

import torch
from torch import Tensor

from ..scalars import Number
from .protocol import Update, Updater
from .slot import Slot


def needs_copies(slot: Slot) -> bool:
    is_precise = slot.weights.dtype is slot.gradient.dtype is slot.schema.dtype
    return not (is_precise and slot.weights.is_contiguous())


class OnCopies:
    """The slots have one dtype. The copies last only for a call, which bounds their memory."""

    def __init__(self, slots: list[Slot], updater: Callable[[list[Slot]], Updater]) -> None:
        self.slots, self.updater = slots, updater
        self.remainders = [slot["remainder"] for slot in slots if slot.schema.has_remainder]

    def measure(self, with_slope: bool) -> tuple[Number, Number]:
        return self.updater(self._copied(with_weights=with_slope)).measure(with_slope)

    def update(self, update: Update) -> tuple[Number, Number]:
        copies = self._copied(with_weights=True)
        found = self.updater(copies).update(update)
        weights, exact = ([slot.weights for slot in own] for own in (self.slots, copies))
        _copy(weights, exact)
        if self.remainders:  # Keep what half precision rounds away, for the next step.
            _copy(self.remainders, weights)
            torch._foreach_sub_(exact, self.remainders)
            _copy(self.remainders, exact)
        return found

    def _copied(self, with_weights: bool) -> list[Slot]:
        copies, dtype = list(map(copy.copy, self.slots)), self.slots[0].schema.dtype
        for slot in copies:
            slot.weights = slot.weights.new_empty(slot.weights.shape, dtype=dtype)
            if slot.gradient.dtype is not dtype:
                slot.gradient = torch.empty_like(slot.weights)
        pairs = [(a.gradient, b.gradient) for a, b in zip(copies, self.slots, strict=True)]
        if pairs := [(new, old) for new, old in pairs if new is not old]:
            _copy(*map(list, zip(*pairs, strict=True)))
        if with_weights:
            exact = [slot.weights for slot in copies]
            _copy(exact, [slot.weights for slot in self.slots])
            if self.remainders:
                torch._foreach_add_(exact, self.remainders)
        return copies


def _copy(targets: list[Tensor], sources: list[Tensor]) -> None:
    """One kernel copies a whole list, but only between equal strides."""
    if all(tensor.is_contiguous() for tensor in targets + sources):
        torch._foreach_copy_(targets, sources)
    else:
        for target, source in zip(targets, sources, strict=True):
            target.copy_(source)
