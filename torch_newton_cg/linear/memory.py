"""How a head divides `memory_budget` among the tensors that have a number for each logit."""

from __future__ import annotations

import os
from collections.abc import Iterable

from torch import Tensor

from ..data.shards import Shard

DEFAULT_BUDGET = 2**30
# Half of the budget is for all rows' logits and two moves. The other half is for a Hessian sample,
# with its probabilities, diagonals and temporaries.
LOGIT_COPIES, HESSIAN_COPIES = 3, 8
# Whatever the budget, a head may hold the numbers of a few outputs, or this many in all.
FEW_OUTPUTS, FEW_NUMBERS = 8, 2**20
PIECE_NUMBERS = 2**19  # In the logits of a piece, so that they stay in the cache.
PARAMETER_COPIES = 20  # A fit holds at least so many, in CG, the preconditioner and its records.


def limits(outputs: int, itemsize: int, shard: Shard, budget: int) -> tuple[bool, int]:
    """Whether each rank can hold all its rows' logits, and how many rows' Hessians it can."""
    if outputs <= FEW_OUTPUTS:
        return True, max(shard.total, 1)
    numbers = budget // 2 // itemsize
    holds_logits = shard.longest * outputs <= max(numbers // LOGIT_COPIES, FEW_NUMBERS)
    return holds_logits, max(max(numbers // HESSIAN_COPIES, FEW_NUMBERS) // outputs, 1)


def holds_one_copy(outputs: int, itemsize: int, shard: Shard, budget: int) -> bool:
    """Of all logits. That is too few for the line search, but spares the Hessian computing them."""
    return shard.longest * outputs * itemsize <= budget // 2


def piece_rows(outputs: int, width: int) -> int:
    """Each piece reads all the weights, so it should have about as many numbers as they do."""
    return max(PIECE_NUMBERS // outputs, width)


def joined(pieces: Iterable[Tensor], length: int, like: Tensor) -> Tensor:
    """`torch.cat` for vectors, without holding them.

    Small tensors that outlive each block's large temporaries keep malloc from reusing that space.
    The process would then grow by megabytes for each block.
    """
    result, start = like.new_empty(length), 0
    for piece in pieces:
        result = result if start else piece.new_empty(length)  # In the pieces' dtype.
        result[start : start + len(piece)] = piece
        start += len(piece)
    return result


def check_parameters_fit(outputs: int, width: int, like: Tensor) -> None:
    if not (like.is_cpu and "SC_PHYS_PAGES" in getattr(os, "sysconf_names", ())):
        return
    needed = PARAMETER_COPIES * outputs * width * like.itemsize
    if needed > (memory := os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")):
        raise MemoryError(
            f"A head with {outputs:,} outputs and {width:,} features needs over {needed / 1e9:.0f} "
            f"GB for the copies of its weights, and this machine has {memory / 1e9:.0f} GB. Use "
            "fewer features or classes, or train it in a batch loop with NewtonCG."
        )
