"""A basis in which the Hessian is the identity, also where its condition number exceeds 1 / eps.

Forming the Hessian squares the condition number of the features, and round-off then swamps its weak
directions. But the features times a weak direction can still be computed well. So the Hessian is
formed again in the basis of its own eigenvectors, until all of them are resolved.
"""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from ..core.protocols import Operator

EPS = torch.finfo(torch.float64).eps
MAX_ROUNDS = 6
RESOLVED = 1e-9  # With a unit diagonal, eigenvalues above this have enough correct digits.
# Round-off is taken to give each direction the curvature of columns that cancel to this many ulps.
# Where that is more than NULL_SHARE of its curvature, the columns count as exactly collinear.
COLLINEAR_ULPS, NULL_SHARE = 32, 0.75
# A true slope along such a direction predicts a decrease near the loss over EPS^2. One that
# predicts less than this multiple of the loss is round-off.
REAL_SLOPE = 1e14


@dataclass(frozen=True)
class Whitening:
    """`basis' H basis = I`, with H's eigenvalues made positive and no smaller than round-off."""

    basis: Tensor
    is_null: Tensor  # For each column of the basis, whether round-off is all its curvature.
    diagonal: Tensor  # Of H.

    @classmethod
    def of(cls, in_basis: Operator, shift: Tensor, moves: Tensor, flat: Tensor) -> Whitening:
        """For `H + diag(shift)` on the entries that move, given `in_basis(B) = B'HB`.

        `flat` stands in for the diagonal where that is zero.
        """
        basis = moves.diag()[:, moves > 0]
        matrix = in_basis(basis).nan_to_num(0.0, 0.0, 0.0)
        diagonal = basis @ matrix.diagonal().abs() + shift
        floor = (COLLINEAR_ULPS * EPS) ** 2 * diagonal
        shift = torch.where(diagonal > 0, shift + floor, torch.where(flat > 0, flat, 1.0))
        for round_number in range(MAX_ROUNDS):
            if round_number:
                matrix = in_basis(basis).nan_to_num(0.0, 0.0, 0.0)
            matrix = (matrix + matrix.T) / 2 + basis.T * shift @ basis
            # Products with a direction in which much cancels are inexact by about this share.
            blur = (
                min(4 * float((floor @ basis.square()).max()) ** 0.5, 0.1) if round_number else 0.0
            )
            scale = matrix.diagonal().abs().clamp(min=1e-300).rsqrt()
            values, vectors = torch.linalg.eigh((matrix * scale * scale[:, None]).clamp(-1e6, 1e6))
            basis = basis * scale @ vectors * (values.abs() + len(values) * EPS).rsqrt()
            if (values.abs() > max(RESOLVED, blur)).all():
                break
        shares, vectors = torch.linalg.eigh(basis.T * floor @ basis)
        return cls(basis @ vectors, shares > NULL_SHARE, diagonal)

    def newton_step(self, gradient: Tensor, loss: float) -> Tensor:
        """Along a null direction the slope is round-off too, unless it is far too large."""
        slopes, limit = gradient @ self.basis, REAL_SLOPE * abs(loss)
        return -self.basis @ torch.where(self.is_null & (slopes.square() < limit), 0, slopes)

    def null_step(self, gradient: Tensor) -> Tensor:
        return -self.basis @ (gradient @ self.basis * self.is_null)

    def null_doubt(self, x: Tensor, gradient: Tensor) -> float:
        """How much the loss may depend on where along the null directions x happens to lie."""
        reach = COLLINEAR_ULPS * EPS * float(self.diagonal @ x.square()) ** 0.5
        return float((gradient @ self.basis * self.is_null).norm()) * reach

    def rounded(self, x: Tensor, dtype: torch.dtype) -> Tensor:
        """Round the most sensitive entries first, and let the others make up for each error."""
        order = (self.diagonal * x.square()).argsort(descending=True)
        factor, x = torch.linalg.qr(self.basis[order][:, ~self.is_null].T).R, x[order]
        for j, row in enumerate(factor):
            x = x + row * ((x[j].to(dtype) - x[j]) / row[j]).nan_to_num(0.0, 0.0, 0.0)
        return x[order.argsort()].to(dtype)
