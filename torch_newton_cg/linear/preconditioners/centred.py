"""What the preconditioners for a linear head share.

Each treats the outputs apart, but for one small matrix that couples softmax's classes. Within one
output it eliminates the bias exactly, which centres the features on that output's
curvature-weighted mean, so that only their covariance is left to approximate.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from ...core.protocols import Curvature, Operator
from ...method.iterate import Iterate
from ..curvature import HeadCurvature

# A build of fewer operations than this costs less than the fixed overhead of an iteration.
FREE_FLOPS = 5e8
# A Hessian product with fewer outputs than this is bound by memory, and no faster.
MEMORY_BOUND_OUTPUTS = 24
# An operation in such a thin product takes this many times as long as one in a build.
THIN_SLOWDOWN = 1.6
# Correlations between classes count by this share, since they differ from feature to feature and
# the penalty has none. With more classes than this they are too noisy and too dear.
COUPLING, MAX_COUPLED_CLASSES = 0.7, 256
# Several outputs' matrices are known only roughly. With the penalty counted this many times, their
# errors do not scatter the many eigenvalues that the penalty alone decides.
INFLATION = 6
# Curvature is ordinary while its rows' mean squared norm is within this factor of the typical one.
ORDINARY_SPREAD = 3
# A residual along the flat direction is round-off up to this many units in the last place.
FLAT_ULPS = 16


def head_curvature(curvature: Curvature, name: str) -> HeadCurvature:
    if not isinstance(curvature, HeadCurvature):
        raise TypeError(
            f"The {name} preconditioner needs a linear head on the tuned path. Leave the "
            "preconditioner at its default for other models."
        )
    return curvature


def cost_in_rows(flops: float, curvature: HeadCurvature, solve_flops: float = 0.0) -> float:
    """The rows of Hessian products that CG takes as long for, with its solves between them."""
    head = curvature.head
    product = THIN_SLOWDOWN * 4 * head.width * max(head.outputs, MEMORY_BOUND_OUTPUTS)
    per_row = product / curvature.speed + head.ranks.count * solve_flops / curvature.size
    return 0.0 if flops <= FREE_FLOPS else flops / per_row


def inflated(shift: Tensor, curvature: HeadCurvature, at: Iterate) -> Tensor:
    return shift if curvature.head.has_one_hessian else shift.add(at.decay, alpha=INFLATION - 1)


def curvature_floor(curvature: HeadCurvature, shift: Tensor) -> Tensor:
    """`shift`, raised to be positive also where no sampled row has any curvature."""
    metric, eps = curvature.metric(), torch.finfo(shift.dtype).eps
    return torch.where(metric + shift > 0, torch.maximum(shift, eps * eps * metric), 1.0)


def class_coupling(curvature: HeadCurvature, like: Tensor) -> Tensor | None:
    """The inverse of the classes' correlations in the softmax Hessian, summed over the rows."""
    hessians, head = curvature.hessians.coupled, curvature.head
    if hessians is None or not 2 < head.outputs <= MAX_COUPLED_CLASSES:
        return None
    products = head.ranks.sum(hessians.weights() @ hessians.p.T).fill_diagonal_(0)
    root = products.sum(1).clamp(min=math.sqrt(torch.finfo(products.dtype).tiny)).sqrt()
    flat = root / root.norm()  # The correlations are singular along it.
    correlations = torch.outer(flat, flat) - products / root / root[:, None]
    return torch.linalg.inv(COUPLING * correlations + torch.eye(head.outputs).to(root)).to(like)


def trust(base: float, curvature: HeadCurvature, overstated: float = 1.0) -> float:
    """Tighten `base` where M may exceed the Hessian by a factor, which hides residuals.

    A huge row does that: it is steep in one direction, which M spreads over many.
    """
    head = curvature.head
    ordinary = head.ranks.sum(head.typical_square_norm * curvature.masses[:, 0])
    spread = float((curvature.traces / ordinary).nan_to_num(posinf=0.0).max()) / ORDINARY_SPREAD
    return base / math.sqrt(
        min(max(overstated, spread * spread, 1.0), 0.1 / torch.finfo(head.like.dtype).eps)
    )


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

    def solve_centred(self, residual: Tensor) -> Tensor:
        raise NotImplementedError

    def operator(self, shift: Tensor) -> Operator:
        if not self.shift_invariant:
            return lambda residual: _joined(self._solve(self._split(residual)))
        flats = [_FlatDirection(part.mean(0)) for part in self._split(shift)]

        def solve(residual: Tensor) -> Tensor:
            parts = self._split(residual)
            means = [part.mean(0) for part in parts]
            steps = self._solve([part - mean for part, mean in zip(parts, means, strict=True)])
            for step, flat, part, mean in zip(steps, flats, parts, means, strict=True):
                step += flat.solve(mean, part) - step.mean(0)
            return _joined(steps)

        return solve

    def _split(self, vector: Tensor) -> list[Tensor]:
        if self.centres is None:
            return [vector.view(self.outputs, -1)]
        return [vector[: -self.outputs].view(self.outputs, -1), vector[-self.outputs :, None]]

    def _solve(self, parts: list[Tensor]) -> list[Tensor]:
        if self.centres is None or self.bias_curvature is None:
            return [self.solve_centred(parts[0]).to(parts[0].dtype)]
        weight, bias = parts
        step = self.solve_centred(torch.addcmul(weight, self.centres, bias, value=-1))
        bias_step = bias / self.bias_curvature - (self.centres * step).sum(1, keepdim=True)
        return [step.to(weight.dtype), bias_step.to(weight.dtype)]


class _FlatDirection:
    """Along the mean over softmax's classes the matrix is the shift alone.

    Dividing by it would blow up round-off, whose size the first residual of a solve sets.
    """

    def __init__(self, shift: Tensor) -> None:
        self.inverse = torch.where(shift > 0, shift.reciprocal(), 0)
        self.round_off: Tensor | None = None

    def solve(self, mean: Tensor, residual: Tensor) -> Tensor:
        if self.round_off is None:
            self.round_off = FLAT_ULPS * torch.finfo(mean.dtype).eps * residual.abs().amax(0)
        return mean * self.inverse * (mean.abs() > self.round_off)


def _joined(parts: list[Tensor]) -> Tensor:
    return torch.cat([part.flatten() for part in parts])
