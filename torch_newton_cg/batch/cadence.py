"""When to do work that is too costly for every step."""

from __future__ import annotations


def pause(step: int, per_doubling: int, longest: int) -> int:
    """The steps between two turns: `per_doubling` fit between two powers of 2, up to `longest`.

    A model changes fastest at the start of its training, so the work is frequent at first.
    """
    last_power = 1 << (step.bit_length() - 1)
    return min(max(last_power // per_doubling, 1), longest)


def is_due(step: int, per_doubling: int, longest: int) -> bool:
    return step % pause(step, per_doubling, longest) == 0
