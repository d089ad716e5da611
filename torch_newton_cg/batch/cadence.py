"""When to do work that is too costly for every step."""

from __future__ import annotations

import functools
from typing import NamedTuple

SKETCH_EVERY = 4  # Steps between two gradients that count towards the bases.
REFRESH_EVERY = 20  # Steps between two improvements of the bases, once the first few are past.
FIND_MASKS_EVERY = 100  # So that a mask on the gradient can begin mid-run.


def pause(step: int, per_doubling: int, longest: int) -> int:
    """The steps between two turns: `per_doubling` fit between two powers of 2, up to `longest`.

    A model changes fastest at the start of its training, so the work is frequent at first.
    """
    last_power = 1 << (step.bit_length() - 1)
    return min(max(last_power // per_doubling, 1), longest)


def is_due(step: int, per_doubling: int, longest: int) -> bool:
    return step % pause(step, per_doubling, longest) == 0


class Due(NamedTuple):
    """The occasional work on a rotated matrix, at one of its steps."""

    sketches: bool
    refreshes: bool
    precedes_refresh: bool
    finds_masks: bool


@functools.lru_cache(maxsize=256)
def due_at(step: int) -> Due:
    now = is_due(step, per_doubling=4, longest=REFRESH_EVERY)
    then = is_due(step + 1, per_doubling=4, longest=REFRESH_EVERY)
    finds_masks = step == 1 or step % FIND_MASKS_EVERY == 0
    return Due(now or step % SKETCH_EVERY == 0, now, then, finds_masks)
