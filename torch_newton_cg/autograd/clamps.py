"""Closures that clamp their parameters to a box, whose bounds are found by trying."""

from __future__ import annotations

from collections.abc import Callable

import torch
from torch import Tensor

PROBE_ULPS = 1024  # The length of the probing step, far above round-off and far below any box.


def blocked(x: Tensor, gradient: Tensor, edited: Callable[[Tensor], Tensor | None]) -> Tensor:
    """The entries that the closure puts back after a tiny step downhill.

    `edited(point)` runs it there, and returns the parameters if it has changed them.
    """
    # Uneven lengths, since a projection to a sphere or a simplex could undo even ones exactly.
    uneven = 2 + torch.arange(len(x), device=x.device).to(x).sin()
    sizes = torch.where(x == 0, x.abs().mean().clamp(min=1e-6), x.abs())
    probe = x - gradient.sign() * uneven * sizes * (PROBE_ULPS * torch.finfo(x.dtype).eps)
    after = edited(probe)
    if after is None or not torch.equal(after, after.clamp(x.minimum(probe), x.maximum(probe))):
        return torch.zeros_like(x, dtype=torch.bool)  # It does nothing, or more than clamp.
    return (after == x) & (probe != x)
