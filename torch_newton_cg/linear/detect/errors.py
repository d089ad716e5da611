"""How detection says that a model is no head."""

from __future__ import annotations

from collections.abc import Callable
from typing import TypeVar

from ...data.shards import Ranks

Found = TypeVar("Found")


class NoHead(Exception):
    """Its message completes the sentence "The fit goes through autograd, since"."""


def agreed(ranks: Ranks, attempt: Callable[[], Found]) -> Found:
    """If it raises `NoHead` on one rank, it does on all."""
    reason = None
    with ranks.together():
        try:
            found = attempt()
        except NoHead as refusal:
            reason = str(refusal)
    if reason := next(filter(None, ranks.gather(reason)), None):
        raise NoHead(reason)
    return found
