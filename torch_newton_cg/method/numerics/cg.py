"""Conjugate gradients from zero, on a matrix known only by its products."""

from __future__ import annotations

import math
from dataclasses import dataclass
from enum import Enum, auto

import torch
from torch import Tensor

from ...core.protocols import Operator
from ...core.vectors import dot, norm

# The most tensor elements of past residuals to store for reorthogonalisation.
BASIS_LIMIT = 2**22
# Of longer ones too few fit to be worth their time.
LONGEST_VECTOR = 2**19


class Exit(Enum):
    SOLVED = auto()
    ZERO_CURVATURE = auto()
    NEGATIVE_CURVATURE = auto()
    MAX_ITERATIONS = auto()
    OVERFLOW = auto()


@dataclass(frozen=True)
class Solve:
    """The step s, with `decrement = s'b`, which is also `s'As` unless the first product failed."""

    solution: Tensor
    decrement: float
    iterations: int
    exit: Exit

    @property
    def is_complete(self) -> bool:
        return self.exit not in (Exit.MAX_ITERATIONS, Exit.OVERFLOW)


def conjugate_gradient(
    matrix: Operator,
    b: Tensor,
    *,
    rtol: float,
    max_iterations: int,
    precondition: Operator | None = None,
    anchor: float = 0.0,
    negligible: float = 0.0,
    tight_rtol: float = 0.0,
) -> Solve:
    """Solve `(matrix + anchor * M) s = b` until `|r| <= rtol |b|`, in the norm of `M^-1`.

    `precondition` applies `M^-1`. A decrement of at most `negligible` would end the whole run, but
    stopping CG early underestimates the decrement. So while it is that small, CG also requires
    `|r| <= tight_rtol sqrt(negligible)`.

    If CG meets zero or negative curvature, it returns its last iterate, or `M^-1 b` in the first
    iteration. Either way `s'b > 0`.
    """
    s = torch.zeros_like(b)
    r, z = b, precondition(b) if precondition else b
    # Work on a right-hand side of unit size, so that no inner product leaves the dtype's range.
    unit = math.sqrt(norm(r)) * math.sqrt(norm(z))
    if not 0 < unit < math.inf:
        return Solve(s, 0.0, 0, Exit.SOLVED if unit == 0 else Exit.ZERO_CURVATURE)
    r, z = r / unit, z / unit
    rz = first_rz = dot(r, z)
    if not rz > 0:
        return Solve(s, 0.0, 0, Exit.ZERO_CURVATURE)
    # M p and p'Mp follow from the recurrence, without M.
    p, mp, pmp = z.clone(), r.clone() if anchor else r, rz
    basis = _Basis(b, max_iterations - 1)
    eps = torch.finfo(b.dtype).eps
    decrement, steepest, iterations, reason = 0.0, 0.0, 0, Exit.MAX_ITERATIONS

    while iterations < max_iterations:
        iterations += 1
        ap = matrix(p).add(mp, alpha=anchor) if anchor else matrix(p)
        curvature = dot(p, ap)
        steepest = max(steepest, curvature / pmp)
        if not eps**1.5 * steepest * pmp < curvature < math.inf:
            negative = curvature < -math.sqrt(eps) * steepest * pmp
            reason = Exit.NEGATIVE_CURVATURE if negative else Exit.ZERO_CURVATURE
            reason = reason if math.isfinite(curvature) else Exit.OVERFLOW
            if iterations == 1:
                s, decrement = p, rz
            break
        alpha = min(rz / curvature, torch.finfo(b.dtype).max)
        s.add_(p, alpha=alpha)
        decrement += alpha * rz
        conclusive = 0 < decrement * unit * unit <= negligible
        if iterations == max_iterations and not conclusive:
            break

        basis.add(r, z, rz)
        r = basis.orthogonalise(r.add_(ap, alpha=-alpha))
        z = precondition(r) if precondition else r
        rz, last_rz = dot(r, z), rz
        target = rtol**2 * first_rz
        if conclusive:
            target = min(target, tight_rtol**2 * negligible / unit / unit)
        if not rz > target:
            reason = Exit.SOLVED if math.isfinite(rz) else Exit.OVERFLOW
            break
        beta = rz / last_rz
        p, pmp = torch.add(z, p, alpha=beta, out=p), rz + beta * beta * pmp
        if anchor:
            mp = r.add(mp, alpha=beta)
    return Solve(s.mul_(unit), decrement * unit * unit, iterations, reason)


class _Basis:
    """Past residuals r_j and `M^-1 r_j / r_j'M^-1 r_j`, to reorthogonalise new residuals.

    Without this, round-off destroys their orthogonality and CG searches the same directions again.
    """

    def __init__(self, like: Tensor, most: int) -> None:
        capacity = min(BASIS_LIMIT // len(like), most) if len(like) <= LONGEST_VECTOR else 0
        self.residuals, self.duals = like.new_empty(2, capacity, len(like))
        self.count = 0

    def add(self, r: Tensor, z: Tensor, rz: float) -> None:
        if self.count < len(self.residuals):
            self.residuals[self.count], self.duals[self.count] = r, z / rz
            self.count += 1

    def orthogonalise(self, r: Tensor) -> Tensor:
        if not self.count:
            return r
        return r - (self.duals[: self.count] @ r) @ self.residuals[: self.count]
