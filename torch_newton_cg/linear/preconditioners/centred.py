"""What the preconditioners for a linear head share.

Each is block diagonal over the outputs, except for one small matrix that couples softmax's classes.
In each block the bias is eliminated exactly (a Schur complement). That centres the features on
their curvature-weighted mean, so only their covariance is left to approximate.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from ...core.protocols import Curvature, Operator
from ...method.iterate import Iterate
from ..hessian.curvature import HeadCurvature

# A build of fewer operations than this costs less than the fixed overhead of an iteration.
FREE_FLOPS = 5e7
# Reading a row takes as long as multiplying it for this many outputs.
READING_OUTPUTS = 4
# Correlations between classes are scaled down by this factor, since they vary between features and
# the penalty has none. With more classes than this they are too noisy and too expensive.
COUPLING, MAX_COUPLED_CLASSES = 0.7, 256
# With several outputs the blocks are only rough estimates. Multiplying the penalty by this factor
# keeps their errors from spreading out the cluster of eigenvalues that the penalty dominates.
PENALTY_INFLATION = 6
# Along softmax's flat direction, a residual of up to this many ulps is treated as round-off.
FLAT_ULPS = 16


def head_curvature(curvature: Curvature, name: str) -> HeadCurvature:
    if not isinstance(curvature, HeadCurvature):
        raise TypeError(
            f"The {name} preconditioner needs a linear head on the tuned path. Leave the "
            "preconditioner at its default for other models."
        )
    return curvature


def cost_in_rows(flops: float, curvature: HeadCurvature, solve_flops: float = 0.0) -> float:
    """Convert `flops` to the rows of Hessian products that CG handles in the same time."""
    head = curvature.head
    product = 4 * head.width * (head.outputs + READING_OUTPUTS)
    per_row = product / curvature.speed + head.ranks.count * solve_flops / curvature.size
    return 0.0 if flops <= FREE_FLOPS else flops / per_row


def inflated(shift: Tensor, curvature: HeadCurvature, at: Iterate) -> Tensor:
    return (
        shift
        if curvature.head.has_one_hessian
        else shift.add(at.decay, alpha=PENALTY_INFLATION - 1)
    )


def curvature_floor(curvature: HeadCurvature, shift: Tensor) -> Tensor:
    """`shift`, raised to be positive also where no sampled row has any curvature."""
    metric, eps = curvature.metric(), torch.finfo(shift.dtype).eps
    return torch.where(metric + shift > 0, torch.maximum(shift, eps * eps * metric), 1.0)


def class_coupling(curvature: HeadCurvature, like: Tensor) -> Tensor | None:
    """The inverse of the classes' correlations in the softmax Hessian, summed over the rows."""
    hessians, head = curvature.hessians.softmax, curvature.head
    if hessians is None or not 2 < head.outputs <= MAX_COUPLED_CLASSES:
        return None
    products = head.ranks.sum(hessians.weights() @ hessians.p.T).fill_diagonal_(0)
    root = products.sum(1).clamp(min=math.sqrt(torch.finfo(products.dtype).tiny)).sqrt()
    flat = root / root.norm()  # The correlations are singular along it.
    correlations = torch.outer(flat, flat) - products / root / root[:, None]
    return torch.linalg.inv(COUPLING * correlations + torch.ones_like(root).diag()).to(like)


@dataclass(frozen=True, kw_only=True)
class CentredInverse:
    """`centres` (K, d) and `bias_curvature` (K, 1) are None when no bias is trained."""

    cost: float
    trust: float
    outputs: int
    centres: Tensor | None
    bias_curvature: Tensor | None
    shift_invariant: bool
    coupling: Tensor | None  # (K, K), applied between the two halves of each output's inverse.

    @property
    def mixes_features(self) -> bool:
        """Whether it allows for correlations between the features."""
        return True

    def solve_centred(self, residual: Tensor) -> Tensor:
        """It may overwrite `residual`."""
        raise NotImplementedError

    def operator(self, shift: Tensor) -> Operator:
        """It works in one copy of the residual, since new memory is slow for a wide head."""
        flats = [
            _FlatDirection(part.mean(0)) for part in self._split(shift) if self.shift_invariant
        ]

        def solve(residual: Tensor) -> Tensor:
            parts = self._split(solution := residual.clone())
            along = [flat.take_out(part) for flat, part in zip(flats, parts, strict=False)]
            self._solve(*parts)
            for part, flat_step in zip(parts, along, strict=False):
                part += flat_step.sub_(part.mean(0))
            return solution

        return solve

    def restricted(self, solve: Operator, free: Tensor) -> Operator:
        """`solve` for the entries in the mask, with the others held still.

        Where softmax has a held class, the others' mean is not flat: raising them all is the same
        as lowering that class. So their summed residual goes to it, and its step comes back.
        """
        if not self.shift_invariant:
            return lambda residual: solve(residual) * free
        held = self._split(~free)

        def on_free(residual: Tensor) -> Tensor:
            for part, mask in zip(self._split(residual := residual.clone()), held, strict=True):
                part -= mask * (part.sum(0) / mask.sum(0).clamp(min=1))
            for part, mask in zip(self._split(step := solve(residual)), held, strict=True):
                part -= (mask * part).sum(0) / mask.sum(0).clamp(min=1)
            return step.mul_(free)

        return on_free

    def _split(self, vector: Tensor) -> list[Tensor]:
        if self.centres is None:
            return [vector.view(self.outputs, -1)]
        return [vector[: -self.outputs].view(self.outputs, -1), vector[-self.outputs :, None]]

    def _solve(self, weight: Tensor, bias: Tensor | None = None) -> None:
        """In place."""
        if bias is None or self.centres is None or self.bias_curvature is None:
            weight.copy_(self.solve_centred(weight))
            return
        step = self.solve_centred(
            weight.to(self.centres.dtype).addcmul_(self.centres, bias, value=-1)
        )
        bias.copy_(bias / self.bias_curvature - torch.linalg.vecdot(self.centres, step)[:, None])
        weight.copy_(step)


class _FlatDirection:
    """Solves along softmax's flat direction, the mean over classes, where only the shift acts.

    Dividing by a small shift would amplify round-off, so components at that level are dropped. The
    level is set from the first residual of each solve.
    """

    def __init__(self, shift: Tensor) -> None:
        self.inverse = torch.where(shift > 0, shift.reciprocal(), 0)
        self.round_off: Tensor | None = None

    def take_out(self, residual: Tensor) -> Tensor:
        """Remove the residual's mean over the classes in place, and return the step for it."""
        mean = residual.mean(0)
        if self.round_off is None:
            self.round_off = FLAT_ULPS * torch.finfo(mean.dtype).eps * residual.abs().amax(0)
        residual -= mean
        return mean * self.inverse * (mean.abs() > self.round_off)
