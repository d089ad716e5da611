"""When to do work that is too costly for every step."""

from __future__ import annotations


def is_due(step: int, per_doubling: int, longest: int) -> bool:
    """True on `per_doubling` steps from each power of 2 to the next, and at most `longest` apart.

    A model changes fastest at the start of its training, so the work is frequent at first.
    """
    last_power = 1 << (step.bit_length() - 1)
    return step % min(max(last_power // per_doubling, 1), longest) == 0
