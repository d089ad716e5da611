"""What the weights alone say about the rate, before any step is taken."""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

from ...core.records import saved_as
from ..direction.layout import Layout, table_scale

# A step may change a weight by these shares of the weights' size: at first, and at most. Steps
# above the second destroy a hidden layer's features.
FIRST_SHARE, LARGEST_SHARE = 0.05, 0.4
# A whole step's norm, at first and at most. These bind on large models, so a pretrained one is
# handled gently.
FIRST_NORM, LARGEST_NORM = 2.0, 20.0
# The rate itself, at first and at most. These bind on a few parameters that are very large.
FIRST_RATE, LARGEST_RATE = 1e-2, 10.0
FIRST_FROM_ZEROS = 2.5e-4  # The first rate if all weights are zero, and so have no size.


@saved_as("scale")
@dataclass(frozen=True)
class Scale:
    first: float
    ceiling: float
    in_layers: float  # The share of the weights that is neither in tables nor in images.

    @classmethod
    def of(cls, weights: list[Weight]) -> Scale:
        tables = [w for w in weights if w.layout.is_table]
        others = [w for w in weights if not (w.layout.is_table or w.layout.is_image)]
        count, in_layers = _count(weights), _count(others) / _count(weights)
        size = _typical(
            [(w, w.size / table_scale(w.size) if w.layout.is_table else w.size) for w in weights]
        )
        layers = [w for w in others if w.layout.is_layer]
        is_deep = len(layers) + len(tables) > 1  # Otherwise there are no features to protect.
        first = (FIRST_SHARE if is_deep else LARGEST_SHARE) * size or FIRST_FROM_ZEROS
        first = min(first, FIRST_NORM / count**0.5, FIRST_RATE)

        # A layer that starts unusually small or large tends towards torch's default size. One that
        # starts at zero, as half of a LoRA adapter does, has only that size to go by.
        size = _typical([(w, ((w.size or w.default_size) * w.default_size) ** 0.5) for w in layers])
        if not (size and is_deep):
            return cls(first, LARGEST_RATE, in_layers)
        # A model that is mostly tables overfits sooner, so its ceiling is lower, by up to half.
        ceiling = LARGEST_SHARE * size * (1 + in_layers) / 2
        return cls(first, min(ceiling, LARGEST_NORM / _count(others) ** 0.5), in_layers)


class Weight(NamedTuple):
    layout: Layout
    size: float  # The root mean square of its entries, or 0 if that is not finite.

    @property
    def default_size(self) -> float:
        """What `nn.Linear` and the convolutions start with."""
        return 1 / math.sqrt(3 * self.layout.columns)


def _count(weights: Iterable[Weight]) -> int:
    return sum(w.layout.size for w in weights)


def _typical(sizes: list[tuple[Weight, float]]) -> float:
    """The geometric mean over all entries whose size is not 0, or 0 if there are none."""
    sizes = [(w, size) for w, size in sizes if size]
    logarithms = sum(w.layout.size * math.log(size) for w, size in sizes)
    return math.exp(logarithms / _count(w for w, _ in sizes)) if sizes else 0.0
