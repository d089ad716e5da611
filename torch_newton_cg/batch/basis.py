"""The leading eigenvectors of a gradient's covariance, on one side of a stack of matrices."""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Tensor

from .scalars import Number

# A side up to this long gets all of its eigenvectors. For a longer one they would cost more than
# the layer's own forward and backward passes, so it gets only the leading few.
LONGEST_FULL, LEADING = 64, 16
# This share of the old vectors is added to the sketch, and decides where the sketch has no rank.
TIE_BREAK = 1e-6


def rank_for(size: int) -> int:
    return size if size <= LONGEST_FULL else LEADING


def extra_coordinates(size: int) -> int:
    """How many more coordinates than `size` a rotated side has."""
    return 0 if size <= LONGEST_FULL else LEADING


def first_vectors(size: int, like: Tensor) -> Tensor:
    """Cosine waves. Unlike unit vectors they overlap nearly any gradient, and they need no seed."""
    places = torch.arange(size, dtype=like.dtype, device=like.device) + 0.5
    waves = (places[:, None] * (places[: rank_for(size)] - 0.5) * (math.pi / size)).cos()
    return (waves / torch.linalg.vector_norm(waves, dim=0))[None]


class Basis(NamedTuple):
    """Q, the leading eigenvectors of `G'G`, found by subspace iteration over many batches."""

    vectors: Tensor  # Q, of shape (matrices, size, rank).
    sketch: Tensor  # The running mean of `G'GQ`.

    def refresh(self, unrotated: Tensor) -> None:
        """One step of subspace iteration. The matrices that are flagged get no rotation instead."""
        largest = self.sketch.abs().amax((1, 2), keepdim=True)
        scaled = self.sketch / largest.clamp(min=torch.finfo(largest.dtype).tiny)
        vectors = torch.linalg.qr(scaled.add_(self.vectors, alpha=TIE_BREAK)).Q
        size, rank = vectors.shape[1:]
        neutral = torch.eye(size, dtype=vectors.dtype, device=vectors.device) if size == rank else 0
        vectors = torch.where(unrotated[:, None, None], neutral, vectors)
        self.sketch.copy_(self.sketch @ (self.vectors.mT @ vectors))
        self.vectors.copy_(vectors)


class Side:
    """Rotates the rows of a stack of matrices G into a basis Q, in place.

    G has the coordinates `GQ`. If Q is not square, they go into columns that `rows` has in front of
    G, and the residual `G - GQQ'` takes the place of G.
    """

    def __init__(self, basis: Basis, rows: Tensor) -> None:
        self.sketch, self.q, self.q_transposed = basis.sketch, basis.vectors, basis.vectors.mT
        extra = rows.shape[2] - self.q.shape[1]
        self.leading, self.g = (rows[..., :extra] if extra else None), rows[..., extra:]

    def rotate(self, weight: Number | None) -> None:
        """With a `weight`, also add G to the basis's running mean."""
        coordinates = torch.bmm(self.g, self.q)
        if weight is not None:
            self.sketch.lerp_(torch.bmm(self.g.mT, coordinates), weight)
        if self.leading is None:
            self.g.copy_(coordinates)
        else:
            self.leading.copy_(coordinates)
            self.g.baddbmm_(coordinates, self.q_transposed, alpha=-1)

    def rotate_back(self) -> None:
        if self.leading is None:
            self.g.copy_(torch.bmm(self.g, self.q_transposed))
        else:
            self.g.baddbmm_(self.leading, self.q_transposed)
