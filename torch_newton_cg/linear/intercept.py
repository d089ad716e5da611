"""The best biases for a head whose weights are zero."""

from __future__ import annotations

import torch
from torch import Tensor

from .head import Head

# The search doubles a bracket this many times at most, and then halves it this many times.
DOUBLINGS, HALVINGS = 40, 8


def intercept_only(head: Head) -> Tensor:
    """The flat parameters, from a subset of the rows. A bias with no minimum stays at zero."""
    x = head.zeros()
    bias = head.split(x)[1]
    if bias is None or head.loss.shift_invariant:
        return x
    rows = head.spaced_rows(0, head.most_rows)[0]
    loss, count = head.loss.select(rows), head.shard.length if rows is None else len(rows)

    def slopes(biases: Tensor) -> Tensor:
        return head.ranks.sum(loss.expand(biases.expand(-1, count))[1].sum(1, keepdim=True))

    downhill = -slopes(bias).sign().nan_to_num()
    near, far = torch.zeros_like(bias), downhill
    for _ in range(DOUBLINGS):
        falls = slopes(far) * downhill < 0
        if not falls.any():
            break
        near, far = torch.where(falls, far, near), torch.where(falls, 2 * far, far)
    for _ in range(HALVINGS):
        middle = (near + far) / 2
        is_short = slopes(middle) * downhill < 0
        near, far = torch.where(is_short, middle, near), torch.where(is_short, far, middle)
    bias.copy_(torch.where(falls, 0, near))
    return x
