"""The Hessians of a sample that is too large to hold, a piece of its rows at a time."""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterator
from dataclasses import dataclass

from torch import Tensor

from ..head import Head
from .rows import RowHessians
from .thinned import ThinnedHessians, thinned

PAIRS_SHARE = 0.25  # Of `memory_budget`, for thinned Hessians.


@dataclass(frozen=True)
class Pieces:
    """`hessians(span, leans)` computes those of `rows[span]`, with the sample's weights.

    With each class's curvature in `masses` they are thinned, and then kept as far as they fit.
    """

    head: Head
    rows: Tensor
    hessians: Callable[[slice, bool], RowHessians]
    leans: bool = False
    masses: Tensor | None = None

    def __iter__(self) -> Iterator[tuple[Tensor, RowHessians]]:
        kept = iter(self._thinned)
        for span in self.head.spans(len(self.rows)):
            yield self.rows[span], next(kept, None) or self.hessians(span, self.leans)

    @functools.cached_property
    def _thinned(self) -> list[ThinnedHessians]:
        kept, room = [], PAIRS_SHARE * self.head.budget
        for span in self.head.spans(len(self.rows)):
            if self.masses is None or room < 0:
                break
            hessians = self.hessians(span, self.leans).softmax
            assert hessians is not None
            kept.append(thinned(hessians, self.masses))
            room -= kept[-1].nbytes
        return kept
