"""The direction in our C code, which takes a few passes over each tensor.

Every pointer that it passes on is to a tensor that a `Slot` has checked in this step.
"""

from __future__ import annotations

import struct

import torch
from torch import Tensor

from ...kernels import native
from ..cadence import due_at
from ..team import Team
from .basis import SKETCH_WEIGHT, TIE_BREAK
from .bucket import EDIT_TOLERANCE, EDIT_WEIGHT, EDITED_SHARE
from .displacement import SIGNS
from .protocol import LARGEST_MOVE, Update
from .slot import PLAIN, Slot

# `Settings` and `Parameter` of `kernels/c/batch/job.h`.
_CONSTANTS = struct.pack(
    "22d", *SIGNS, EDITED_SHARE, EDIT_TOLERANCE, EDIT_WEIGHT, SKETCH_WEIGHT, TIE_BREAK, LARGEST_MOVE
)
_NUMBERS = struct.Struct("9d")
_STATE_POINTERS = 14


def can_fuse(slot: Slot) -> bool:
    is_plain = type(slot.weights) in PLAIN and type(slot.gradient) in PLAIN
    return is_plain and slot.weights.is_cpu and not slot.sharding.cuts and native.chosen != "torch"


class Fused:
    """The slots' weights and gradients are contiguous, and have the dtype of their states."""

    def __init__(self, slots: list[Slot], team: Team) -> None:
        self.slots, self.share = slots, team.share(slots[0].sharding)
        fields: list[int] = []
        for slot in slots:
            layout = slot.layout
            parts = slot.parts[:-1] if slot.schema.has_remainder else slot.parts
            tensors = slot.state["step"], slot.weights, slot.gradient, *parts
            pointers = list(map(Tensor.data_ptr, tensors))
            if 0 in pointers and any(tensors[i].numel() for i, p in enumerate(pointers) if not p):
                raise ValueError("A parameter, its gradient or its state has had its memory freed.")
            fields += layout.rows, layout.columns, *layout.ranks, layout.folds, *due_at(slot.step)
            fields += pointers + [0] * (_STATE_POINTERS - len(parts))
        self._parameters = struct.pack(f"{len(fields)}q", *fields)

    def measure(self, with_slope: bool) -> tuple[float, float]:
        return self._run(False, _NUMBERS.pack(*(0.0,) * 8, with_slope))

    def update(self, update: Update) -> tuple[float, float]:
        found = self._run(True, _NUMBERS.pack(*(0.0 if n is None else n for n in update)))
        # Autograd must refuse a graph that was built on the old weights.
        torch.autograd.graph.increment_version([slot.weights for slot in self.slots])
        return found

    def _run(self, updates: bool, numbers: bytes) -> tuple[float, float]:
        options = native.variant(), self.slots[0].schema.dtype is torch.float64, updates
        threads = torch.get_num_threads()
        square, product = native.compiled.batch_step(
            *options, threads, self._parameters, _CONSTANTS + numbers
        )
        return square * self.share, product * self.share
