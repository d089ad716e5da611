"""What the weights alone say about the rate, before any step is taken."""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import dataclass

import torch
from torch import Tensor

from ...core.records import saved_as
from ..layout import Layout, table_scale
from ..sharded import whole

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
    def of(cls, parameters: list[Tensor]) -> Scale:
        """It waits for the device, and sums over the shards."""
        sizes = _sizes(parameters)
        tables = {p for p in parameters if Layout.of(p).is_table}
        others = [p for p in parameters if p not in tables and not Layout.of(p).is_image]
        count, in_layers = _count(parameters), _count(others) / _count(parameters)
        size = _typical({p: s / table_scale(s) if p in tables else s for p, s in sizes.items()})
        layers = [p for p in others if Layout.of(p).rotated_sides]
        is_deep = len(layers) + len(tables) > 1  # Otherwise there are no features to protect.
        first = (FIRST_SHARE if is_deep else LARGEST_SHARE) * size or FIRST_FROM_ZEROS
        first = min(first, FIRST_NORM / count**0.5, FIRST_RATE)

        # A layer that starts unusually small or large tends towards torch's default size. One that
        # starts at zero, as half of a LoRA adapter does, has only that size to go by.
        defaults = {p: _default_size(p) for p in layers}
        size = _typical({p: (sizes.get(p, usual) * usual) ** 0.5 for p, usual in defaults.items()})
        if not (size and is_deep):
            return cls(first, LARGEST_RATE, in_layers)
        # A model that is mostly tables overfits sooner, so its ceiling is lower, by up to half.
        ceiling = LARGEST_SHARE * size * (1 + in_layers) / 2
        return cls(first, min(ceiling, LARGEST_NORM / _count(others) ** 0.5), in_layers)


def _count(parameters: Iterable[Tensor]) -> int:
    return sum(p.numel() for p in parameters)


def _sizes(parameters: list[Tensor]) -> dict[Tensor, float]:
    """The root mean square of each parameter that is not all zeros."""
    norms = [whole(torch.linalg.vector_norm(p.detach().float())) for p in parameters]
    values = torch.stack([norm.to(norms[0].device) for norm in norms]).cpu().tolist()
    pairs = zip(parameters, values, strict=True)
    return {p: norm / p.numel() ** 0.5 for p, norm in pairs if 0 < norm < math.inf}


def _default_size(matrix: Tensor) -> float:
    """The root mean square that `nn.Linear` and the convolutions start with."""
    return 1 / math.sqrt(3 * math.prod(matrix.shape[1:]))


def _typical(sizes: dict[Tensor, float]) -> float:
    """The geometric mean over all entries, or 0 if there are none."""
    logarithms = sum(p.numel() * math.log(size) for p, size in sizes.items())
    return math.exp(logarithms / _count(sizes)) if sizes else 0.0
