"""One diagonal for each output of a linear head: for sparse or very wide features."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from ...core.protocols import Curvature
from ...core.records import saved_as
from ...method.iterate import Iterate
from ..features.dense import as_block
from ..hessian.curvature import HeadCurvature
from .centred import (
    CentredInverse,
    class_coupling,
    curvature_floor,
    head_curvature,
    inflated,
)

BUILD_PRODUCTS = 8  # A build takes as long as 2 products, but a newer diagonal is little better.
TRUST = 0.05  # See `Inverse.trust`.


@saved_as("diagonal")
@dataclass(frozen=True, kw_only=True)
class DiagonalInverse(CentredInverse):
    roots: Tensor  # (K, d): one over the root of the diagonal.
    basis: Tensor | None = None  # (d, d): the columns in which the matrix is diagonal.
    whiteners: Tensor | None = None  # (K, r, r): they undo correlations among the first r columns.
    age: float = 0.0  # Rows of Hessian products that the basis had served before this build.

    @property
    def made_by(self) -> str:
        return "Diagonal" if self.basis is None else "Eigenbasis"

    @property
    def mixes_features(self) -> bool:
        return self.basis is not None

    def solve_centred(self, residual: Tensor) -> Tensor:
        if self.basis is None:
            return residual.mul_(self.roots).mul_(self.roots)
        basis = as_block(self.basis)
        half = _whiten(basis.transposed_times(residual).mul_(self.roots), self.whiteners, False)
        half = half if self.coupling is None else self.coupling @ half
        return basis.times(_whiten(half, self.whiteners, True).mul_(self.roots))


def _whiten(vectors: Tensor, whiteners: Tensor | None, transposed: bool) -> Tensor:
    if whiteners is not None:
        leading = vectors[:, None, : whiteners.shape[1]]
        leading.copy_(leading @ (whiteners if transposed else whiteners.mT))
    return vectors


@dataclass(frozen=True)
class Diagonal:
    def build(self, curvature: Curvature, shift: Tensor, at: Iterate) -> DiagonalInverse:
        curvature = head_curvature(curvature, "Diagonal")
        shift = inflated(shift, curvature, at)
        return diagonal_in_basis(curvature, shift, None, BUILD_PRODUCTS * curvature.size)


def diagonal_in_basis(
    curvature: HeadCurvature, shift: Tensor, basis: Tensor | None, cost: float
) -> DiagonalInverse:
    """Each output's curvature-weighted variance along each column of `basis`, or each feature."""
    head = curvature.head
    curvature.meter.charge(curvature.size)
    weight_shift, bias_shift = head.split(curvature_floor(curvature, shift))
    origin = head.moments[0]

    def rotate(vectors: Tensor) -> Tensor:
        return vectors if basis is None else vectors @ basis

    # Take moments about the features' overall centre, to limit cancellation.
    first, second = (shift.new_zeros(head.outputs, head.width) for _ in range(2))
    for span, block in curvature.blocks():
        weights = curvature.row_diagonals[:, span]
        block.add_pullback(weights, (first, None))
        block.squared(origin, basis).add_pullback(weights, (second, None))
    zeroth, first, second = map(head.ranks.sum, (curvature.masses, first, second))

    centres = masses = None
    if bias_shift is not None:  # The bias's own shift acts as one more row, at zero.
        masses = zeroth + bias_shift
        centres = first / masses
        second += bias_shift * rotate(origin).square()
        second = torch.maximum(
            second - masses * rotate(centres - origin).square(),
            curvature.eps * second,
        )
    second += weight_shift if basis is None else weight_shift @ basis.square()
    return DiagonalInverse(
        cost=cost,
        trust=TRUST,
        outputs=head.outputs,
        centres=centres,
        bias_curvature=masses,
        shift_invariant=head.loss.shift_invariant,
        roots=second.rsqrt_(),
        basis=basis,
        coupling=None if basis is None else class_coupling(curvature, shift),
    )
