"""The Hessians of row losses in the logits: one small matrix for each row, never formed."""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields, replace
from typing import TypeVar

import torch
from torch import Tensor

from ...core.devices import converted
from ...kernels.heads import Kind, Stage, sweep
from ...kernels.native import takes

Self = TypeVar("Self", bound="PerRow")
CACHED_ROWS = 4096  # So many rows of a narrow matrix stay in the cache.


@dataclass(frozen=True)
class PerRow:
    """Tensors whose last axis runs over the rows. One with no axes is the same for all rows."""

    def select(self: Self, rows: Tensor | slice | None) -> Self:
        if rows is None:
            return self
        return self.map(lambda tensor: tensor[..., rows] if tensor.ndim else tensor)

    def to(self: Self, like: Tensor) -> Self:
        return self.map(
            lambda t: converted(t, like) if t.is_floating_point() else t.to(like.device)
        )

    def map(self: Self, function: Callable[[Tensor], Tensor]) -> Self:
        values = {field.name: getattr(self, field.name) for field in fields(self)}
        return replace(self, **{k: function(v) for k, v in values.items() if isinstance(v, Tensor)})


def over_outputs(values: Tensor) -> Tensor:
    return values[0] if len(values) == 1 else values.sum(0)


def inner(u: Tensor, v: Tensor) -> Tensor:
    return torch.dot(u.flatten(), v.flatten())


@dataclass(frozen=True)
class RowHessians(PerRow):
    """A diagonal K x K matrix for each row."""

    scale: Tensor

    def times(self, vectors: Tensor) -> Tensor:
        return self.scale * vectors

    def stage(self) -> Stage | None:
        """`times` as the kernels know it, if they do."""
        return Stage(Kind.DIAGONAL_HESSIAN, self.scale)

    def diagonal(self) -> Tensor:
        return self.scale

    def traces(self) -> Tensor:
        return over_outputs(self.diagonal())

    def gram(self, vectors: Sequence[Tensor]) -> list[float]:
        """`sum_i u_i' H_i v_i` for each pair among the vectors, each (K, m)."""
        if stage := takes(vectors[0]) and self.stage():
            return [n for u in vectors for n in sweep(None, stage, logits=u, moves=vectors)[1:]]
        return [float(inner(bent, v)) for bent in map(self.times, vectors) for v in vectors]

    def norms(self) -> Tensor:
        """A bound on each row's largest eigenvalue."""
        return self.diagonal().amax(0)

    def in_basis(self, moves: Tensor) -> Tensor:
        """Like `gram`, as a matrix, for many vectors (n, K, m)."""
        return self.times(moves).flatten(1) @ moves.flatten(1).T

    def in_columns(self, matrix: Tensor, outputs: int) -> Tensor:
        """The whole Hessian (K d, K d) of a head on the rows of `matrix`, summed over them."""
        if outputs == 1:
            pieces = (
                matrix.split(CACHED_ROWS),
                self.scale.expand(1, len(matrix)).split(CACHED_ROWS, 1),
            )
            products = (rows.T * scale @ rows for rows, scale in zip(*pieces, strict=True))
            return functools.reduce(Tensor.add_, products)
        units = matrix.new_ones(outputs).diag()[..., None]
        blocks = (self.times(units)[:, :, None] * matrix.T) @ matrix
        return blocks.transpose(1, 2).reshape(outputs * matrix.shape[1], -1)

    def weighted(self, weights: Tensor | float) -> RowHessians:
        return replace(self, scale=self.scale * weights)

    def stretched(self, gain: Tensor) -> RowHessians:
        """For logits that are multiplied by `gain` before the loss."""
        return self.weighted(gain * gain)

    @property
    def softmax(self) -> SoftmaxHessians | None:
        """These Hessians if they are softmax's, or else None."""
        return None


@dataclass(frozen=True)
class SoftmaxHessians(RowHessians):
    """`scale * (diag(p) - p p')` for each row."""

    p: Tensor

    def times(self, vectors: Tensor) -> Tensor:
        product = self.p * vectors
        for _ in range(2):  # The second round removes the first one's round-off where p is near 1.
            product.addcmul_(self.p, product.sum(-2, keepdim=True), value=-1)
        return product.mul_(self.scale)

    @property
    def softmax(self) -> SoftmaxHessians:
        return self

    def norms(self) -> Tensor:
        """By Gershgorin: a row's other entries sum to its diagonal one."""
        return 2 * self.diagonal().amax(0)

    def stage(self) -> Stage:
        return Stage(Kind.SOFTMAX_HESSIAN, self.scale, self.p)

    def weights(self) -> Tensor:
        return self.p * self.scale

    def in_basis(self, moves: Tensor) -> Tensor:
        centred = moves - (moves * self.p).sum(1, keepdim=True)
        centred -= (centred * self.p).sum(1, keepdim=True)  # As in `times`.
        return (centred * self.weights()).flatten(1) @ centred.flatten(1).T

    def traces(self) -> Tensor:
        return (1 - self.p).mul_(self.p).sum(0).mul_(self.scale)

    def diagonal(self) -> Tensor:
        major = self.p.round()  # 1 where p > 0.5. There `1 - p` is inexact, so sum the others.
        result = torch.addcmul(self.p, self.p, major, value=-1)
        others = result.sum(0)
        return result.fill_(1).sub_(self.p).lerp_(others, major).mul_(self.p).mul_(self.scale)


@dataclass(frozen=True)
class MarginHessians(RowHessians):
    """`sum_k scale_k (e_k - own) (e_k - own)'` for each row, where `own` is its one-hot label."""

    own: Tensor

    def times(self, vectors: Tensor) -> Tensor:
        pushes = (vectors - (vectors * self.own).sum(-2, keepdim=True)).mul_(self.scale)
        return pushes - self.own * pushes.sum(-2, keepdim=True)

    def stage(self) -> None:
        return None

    def diagonal(self) -> Tensor:
        return self.scale + self.own * self.scale.sum(0)

    def norms(self) -> Tensor:
        return 2 * self.scale.sum(0)


@dataclass(frozen=True)
class FullHessians(RowHessians):
    """`scale` (K, K, m) holds each row's whole matrix."""

    def times(self, vectors: Tensor) -> Tensor:
        product = self.scale[0] * vectors[..., :1, :]
        for k in range(1, len(self.scale)):
            product.addcmul_(self.scale[k], vectors[..., k : k + 1, :])
        return product

    def stage(self) -> None:
        return None

    def diagonal(self) -> Tensor:
        return self.scale.diagonal().T.clamp(min=0)

    def norms(self) -> Tensor:
        return self.traces()
