"""The leading eigenvectors of a gradient's covariances `GG'` and `G'G`, and coordinates in them."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from ..sharding import Sharding

SKETCH_WEIGHT = 0.05  # A gradient's weight in the running means that the bases come from.
# This share of the old vectors is added to the sketch, and decides where the sketch has no rank.
TIE_BREAK = 1e-6


def first_vectors(rank: int, size: int, like: Tensor) -> Tensor:
    """Cosine waves. Unlike unit vectors they overlap nearly any gradient, and they need no seed.

    None is constant, since a softmax's gradient sums to zero over the classes.
    """
    places = torch.arange(size, dtype=like.dtype, device=like.device) + 0.5
    waves = (places * places[:rank, None] * (math.pi / size)).cos()
    return waves / torch.linalg.vector_norm(waves, dim=1, keepdim=True)


def improved(vectors: Tensor, sketch: Tensor, keeps: Tensor) -> tuple[Tensor, Tensor]:
    """One step of subspace iteration, on stacks of shape (matrices, size, rank).

    For a basis Q the sketch is the running mean of `G'GQ`. Where `keeps` is 0 the basis becomes 0.
    """
    largest = sketch.abs().amax((1, 2), keepdim=True).clamp_(min=torch.finfo(sketch.dtype).tiny)
    scaled = (sketch / largest).add_(vectors, alpha=TIE_BREAK)
    q = torch.linalg.qr(scaled.cpu() if scaled.is_mps else scaled).Q.to(scaled.device) * keeps
    return q, sketch @ (vectors.mT @ q)


class Blocks(NamedTuple):
    """A stack of matrices G, split by the bases U and V. The last three are coordinates."""

    residual: Tensor  # What lies in neither basis. It has G's shape.
    on_left: Tensor  # `U'G`, without its part on V.
    on_right: Tensor  # `GV'`, without its part on U.
    on_both: Tensor  # `U'GV'`.


@dataclass(frozen=True)
class Bases:
    """With sharded matrices, each rank has the entries that meet its own rows and columns."""

    left: Tensor  # U, of shape (matrices, rows, rank).
    right: Tensor  # V, of shape (matrices, rank, columns).
    rows: Sharding
    columns: Sharding

    def split(self, blocks: Blocks, sketches: bool = False) -> tuple[Tensor, Tensor] | None:
        """In place, from G in `blocks.residual`. The sketches are `GG'U` and `VG'G`."""
        (g, on_left, on_right, on_both), u, v = blocks, self.left, self.right
        self.columns.total(torch.bmm(g, v.mT, out=on_right))
        factors, found = torch.cat([u, on_right], 2), None
        if sketches:
            products = self.rows.total(factors.mT @ g)
            on_left.copy_(products[:, : u.shape[2]])
            found = self.columns.total(g @ on_left.mT), products[:, u.shape[2] :]
        else:
            self.rows.total(torch.bmm(u.mT, g, out=on_left))
        self.columns.total(torch.bmm(on_left, v.mT, out=on_both))
        on_left.baddbmm_(on_both, v, alpha=-1)
        g.baddbmm_(factors, torch.cat([on_left, v], 1), alpha=-1)
        on_right.baddbmm_(u, on_both, alpha=-1)
        return found

    def join(self, blocks: Blocks) -> Tensor:
        """The inverse of `split`. It overwrites the blocks, and returns the first."""
        (g, on_left, on_right, on_both), u, v = blocks, self.left, self.right
        on_left.baddbmm_(on_both, v)
        return g.baddbmm_(torch.cat([u, on_right], 2), torch.cat([on_left, v], 1))
