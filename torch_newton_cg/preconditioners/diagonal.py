"""One diagonal for each output of a linear head: for sparse or very wide features."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from ..method.iterate import Iterate
from ..method.protocols import Curvature
from ..oracles.linear.features import DenseBlock
from ..oracles.linear.oracle import HeadCurvature
from .centred import CentredInverse, class_coupling, curvature_floor, head_curvature

TRUST = 0.03


@dataclass(frozen=True, kw_only=True)
class DiagonalInverse(CentredInverse):
    roots: Tensor  # (K, d): one over the root of the diagonal.
    basis: Tensor | None = None  # (d, d): the columns in which the matrix is diagonal.

    def solve_centred(self, residual: Tensor) -> Tensor:
        half = (residual if self.basis is None else residual @ self.basis) * self.roots
        step = (half if self.coupling is None else self.coupling @ half).mul_(self.roots)
        return step if self.basis is None else step @ self.basis.T


@dataclass(frozen=True)
class Diagonal:
    def build(self, curvature: Curvature, shift: Tensor, at: Iterate) -> DiagonalInverse:
        curvature = head_curvature(curvature, "Diagonal")
        return diagonal_in_basis(curvature, shift, None, curvature.sample.size, TRUST)


def diagonal_in_basis(
    curvature: HeadCurvature, shift: Tensor, basis: Tensor | None, cost: float, trust: float
) -> DiagonalInverse:
    """Each output's curvature-weighted variance along each column of `basis`, or each feature."""
    head, eps = curvature.head, torch.finfo(shift.dtype).eps
    curvature.meter.charge(curvature.sample.size)
    weight_shift, bias_shift = head.split(curvature_floor(curvature, shift, eps))
    weights, origin = curvature.hessians.diagonal(), head.moments[0]

    def rotate(vectors: Tensor) -> Tensor:
        return vectors if basis is None else vectors @ basis

    # Moments about the features' overall centre, where they cancel least.
    first, second = torch.zeros_like(weight_shift), torch.zeros_like(weight_shift)
    for span, block in head.features.blocks(curvature.rows):
        first += block.transposed_times(weights[:, span])
        if basis is None:
            squares = block.squared(origin)
        else:
            squares = DenseBlock(rotate(block.dense() - origin).square_())
        second += squares.transposed_times(weights[:, span])
    first, second = head.ranks.sum(first), head.ranks.sum(second)

    centres = masses = None
    if bias_shift is not None:  # The bias's own shift acts as one more row, at zero.
        masses = head.ranks.sum(weights.sum(1, keepdim=True)) + bias_shift
        centres = first / masses
        second += bias_shift * rotate(origin).square()
        second = torch.maximum(second - masses * rotate(centres - origin).square(), eps * second)
    second += weight_shift if basis is None else weight_shift @ basis.square()
    return DiagonalInverse(
        cost=cost,
        trust=trust,
        outputs=head.outputs,
        centres=centres,
        bias_curvature=masses,
        shift_invariant=head.loss.shift_invariant,
        roots=second.rsqrt_(),
        basis=basis,
        coupling=None if basis is None else class_coupling(curvature, shift),
    )
