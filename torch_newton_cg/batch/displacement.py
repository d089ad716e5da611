"""How far the weights have really moved, without a whole copy of where they began.

A large parameter is cut into parts, which are added up with fixed signs. The inner product of two
such sums estimates that of the whole tensors. Unlike a sample of rows, it misses no entry.
"""

from __future__ import annotations

import math

import torch
from torch import Tensor

FEWEST_NUMBERS = 2**15  # No sum is shorter than this.
# The first 4 add up to 2, and all 16 to 4. So if all parts are equal, the estimate is exact too.
SIGNS = (1, 1, -1, 1, -1, 1, 1, 1, -1, -1, 1, -1, 1, 1, -1, 1)


def parts_for(numbers: int) -> int:
    """16 or 4, if the parts are whole and long enough, and else 1."""
    return next((n for n in (16, 4) if numbers % n == 0 and numbers >= n * FEWEST_NUMBERS), 1)


def signs_for(shape: tuple[int, ...], like: Tensor) -> Tensor:
    return like.new_tensor(SIGNS[: parts_for(math.prod(shape))])


def folded(tensors: list[Tensor], signs: Tensor) -> Tensor:
    """The sums for all tensors, end to end in one vector."""
    if len(signs) == 1:
        return torch.cat(tensors).flatten().to(signs.dtype)
    stack = torch.stack(tensors) if len(tensors) > 1 else tensors[0]
    return (signs @ stack.reshape(len(tensors), len(signs), -1).to(signs.dtype)).flatten()
