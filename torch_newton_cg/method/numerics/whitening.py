"""A basis in which the Hessian is the identity, also where its condition number exceeds 1 / eps.

Forming the Hessian squares the condition number of the features, and round-off then swamps its weak
directions. But the features times a weak direction can still be computed well. So the Hessian is
formed again in the basis of its own eigenvectors, until all of them are resolved.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

EPS = torch.finfo(torch.float64).eps
MAX_ROUNDS = 6
RESOLVED = 1e-9  # With a unit diagonal, eigenvalues above this have enough correct digits.
# Round-off is taken to give each direction the curvature of columns that cancel to this many ulps
# of float64, or to the second number of the data's own dtype.
COLLINEAR_ULPS, DATA_ULPS = 32, 4
# Columns count as exactly collinear where that is over this share of the data's curvature, unless
# a penalty leaves it less than the second share of the whole.
NULL_SHARE, LEAST_SHARE = 0.75, 0.01
# Round-off gives a null direction a decrement below this share of the loss, as a rule.
NULL_SLOPE = 0.01


@dataclass(frozen=True)
class Whitening:
    """`basis' H basis = I`, with H's eigenvalues made positive and no smaller than round-off."""

    basis: Tensor
    diagonal: Tensor  # Of H.
    null: Tensor  # The other directions, in which round-off is all of the data's curvature.
    precision: float  # The relative round-off of the data.

    @classmethod
    def of(
        cls,
        dense: Callable[[Tensor | None], Tensor],
        shift: Tensor,
        flat: Tensor,
        moves: Tensor | None = None,
        data_eps: float = EPS,
        noise: Tensor | float = 0.0,
    ) -> Whitening:
        """For `H + diag(shift)` on the entries that move, given `dense(B) = B'HB`.

        `flat` stands in for the diagonal where that is zero. An entry whose curvature is near its
        `noise` is held still.
        """
        precision = max(COLLINEAR_ULPS * EPS, DATA_ULPS * data_eps)
        basis = torch.ones_like(shift).diag() if moves is None else _unit_vectors(moves)
        matrix = dense(None if moves is None else basis).nan_to_num(0.0, 0.0, 0.0)
        own = basis @ matrix.diagonal().abs()
        diagonal, shift = own + shift, shift + noise / EPS * (own < 1000 * noise)
        if moves is None:  # Most matrices need only Cholesky's factor.
            factor, failed = torch.linalg.cholesky_ex(matrix + shift.diag())
            root = torch.linalg.solve_triangular(factor.T, basis, upper=True)
            if not failed and (plain := cls(root, diagonal, root[:, :0], precision)).is_resolved:
                return plain

        floor = precision**2 * diagonal
        whole_shift = torch.where(own + shift > 0, shift + floor, torch.where(flat > 0, flat, 1.0))
        for round_number in range(MAX_ROUNDS):
            if round_number:
                matrix = dense(basis).nan_to_num(0.0, 0.0, 0.0)
            matrix = (matrix + matrix.T) / 2 + basis.T * whole_shift @ basis
            # Products with a direction in which much cancels are inexact by about this share.
            blur = 4 * COLLINEAR_ULPS * EPS * float((diagonal @ basis.square()).max()) ** 0.5
            scale = matrix.diagonal().abs().clamp(min=1e-300).rsqrt()
            values, vectors = torch.linalg.eigh((matrix * scale * scale[:, None]).clamp(-1e6, 1e6))
            basis = basis * scale @ vectors * (values.abs() + len(values) * EPS).rsqrt()
            if (values.abs() > max(RESOLVED, min(blur, 0.1) if round_number else 0.0)).all():
                break
        shares, vectors = torch.linalg.eigh(basis.T * floor @ basis)
        basis = basis @ vectors
        is_null = shares > (NULL_SHARE * (1 - shift @ basis.square())).clamp(min=LEAST_SHARE)
        null = basis[:, is_null] * shares[is_null].rsqrt()
        basis = basis[:, ~is_null] * (1 - shares[~is_null]).rsqrt()  # Without the floor.
        return cls(basis, diagonal, null, precision)

    @property
    def is_resolved(self) -> bool:
        """Whether the Hessian, formed just once, has enough correct digits in every direction."""
        spread = float((self.diagonal @ self.basis.square()).sum())
        return not self.null.numel() and spread < 1 / RESOLVED

    def newton_step(self, gradient: Tensor) -> Tensor:
        """It leaves out the null directions."""
        return (self.basis @ (gradient @ self.basis)).neg_()

    def null_step(self, gradient: Tensor, loss: float) -> Tensor | None:
        """None if the slopes along the null directions are no more than round-off gives."""
        slopes = gradient @ self.null
        return -self.null @ slopes if slopes @ slopes > NULL_SLOPE * abs(loss) else None

    def null_doubt(self, x: Tensor, gradient: Tensor) -> float:
        """How much the loss may depend on where along the null directions x happens to lie."""
        reach = self.precision * float(self.diagonal @ x.square()) ** 0.5
        return float((gradient @ self.null).norm()) * reach

    def rounded(self, x: Tensor, dtype: torch.dtype) -> Tensor:
        """Round the most sensitive entries first, and let the others make up for each error."""
        order = (self.diagonal * x.square()).argsort(descending=True)
        factor, x = torch.linalg.qr(self.basis[order].T).R, x[order]
        for j, row in enumerate(factor):
            x = x + row * ((x[j].to(dtype) - x[j]) / row[j]).nan_to_num(0.0, 0.0, 0.0)
        return x[order.argsort()].to(dtype)


def _unit_vectors(mask: Tensor) -> Tensor:
    places = mask.nonzero()[:, 0]
    return (torch.arange(len(mask), device=mask.device)[:, None] == places).to(mask.dtype)
