"""Plain Newton's method for a head so small that the cost of a call outweighs its arithmetic.

It factors the whole Hessian in float64. At any sign of trouble it gives up, and leaves the problem
to the general iteration and its audit.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import torch
import torch.nn.functional as F
from torch import Tensor

from ..core.report import Status
from .features import gather
from .head import Head
from .hessians import RowHessians, inner

DIRECT_FLOPS = 1e8  # For one Hessian and its factor.
MOST_STEPS, MOST_HALVINGS, ARMIJO = 40, 30, 1e-4
# The last step begins at this relative gap at most, since a huge row can make a larger one lie.
FINAL_GAP = 1e-12
# A column is nearly collinear with others if they leave less than this share of its curvature.
LEAST_PIVOT = 1e-8
ROUND_OFF = 1e-14  # Of the loss, as a share of it.


@dataclass(frozen=True)
class Outcome:
    x: Tensor
    status: Status
    gap: float
    iterations: int


def solve_directly(
    head: Head, x: Tensor, decay: Tensor, tol: float, max_iter: int
) -> Outcome | None:
    """None if the head is not small, or the problem not plain. For one rank on the CPU."""
    rows = head.shard.total
    if (rows + len(x)) * len(x) ** 2 > DIRECT_FLOPS:
        return None
    head, summed_decay = head.in_float64, head.as_matrix(decay).double() * rows
    matrix = F.pad(gather(head.features, None, head.like), (0, int(head.trains_bias)), value=1.0)
    sizes, centre = matrix.abs().amax(0), torch.zeros_like(matrix[0])
    is_bias_free = head.trains_bias and not summed_decay[:, -1].any()
    if is_bias_free:
        centre[:-1] = matrix[:, :-1].mean(0)
    matrix -= centre
    shift = summed_decay.flatten().diag()
    if is_bias_free and head.loss.shift_invariant:  # Give the biases' mean some curvature.
        shift[head.width :: head.width + 1, head.width :: head.width + 1] += 1

    def expand(w: Tensor) -> tuple[float, Tensor, RowHessians]:
        values, slopes, hessians = head.loss.expand(F.linear(w, matrix))
        pull = summed_decay * w
        loss = float(values.sum()) + float(inner(pull, w)) / 2
        return loss, pull.addmm_(slopes, matrix), hessians

    w = head.as_matrix(x).to(matrix, copy=True)
    w[:, -1] += w @ centre
    (loss, gradient, hessians), status = expand(w), Status.MAX_ITER
    for iteration in range(1, max_iter + 1):
        hessian = hessians.in_columns(matrix).add_(shift)
        factor, failed = torch.linalg.cholesky_ex(hessian)
        step = torch.cholesky_solve(gradient.view(-1, 1), factor).view_as(w)
        decrement = float(inner(step, gradient))
        if failed or not math.isfinite(decrement + loss) or iteration > MOST_STEPS:
            return None
        if decrement <= 2 * max(min(tol, FINAL_GAP), ROUND_OFF) * abs(loss):
            w, status = w - step, Status.CONVERGED
            break
        for length in (0.5**k for k in range(MOST_HALVINGS)):
            trial = w.sub(step, alpha=length)
            allowed = loss - ARMIJO * length * decrement + ROUND_OFF * abs(loss)
            if (found := expand(trial))[0] <= allowed:
                break
        else:
            return None
        w, (loss, gradient, hessians) = trial, found

    w[:, -1] -= w @ centre
    moves = (w.to(x.dtype) - w).abs() @ sizes  # A bound on what rounding does to the logits.
    is_held = float(hessians.diagonal().sum(1) @ moves.square()) <= tol * abs(loss)
    if not (is_held and (factor.diagonal().square() / hessian.diagonal()).min() >= LEAST_PIVOT):
        return None
    gap = decrement / 2 / (abs(loss) or 1)
    return Outcome(head.as_vector(w).to(x.dtype), status, gap, iteration)
