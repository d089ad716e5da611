"""Cheap signs that a head's stop test may be wrong, so that only such fits pay for float64."""

from __future__ import annotations

import torch
import torch.nn.functional as F
from torch import Tensor

from ..core.devices import product_eps, widened
from ..core.vectors import dot
from ..method.float64 import HEAVY_ROW, HIDDEN_ULPS, SATURATED, TAIL_MOVE, Estimate
from .features.dense import gather
from .head import Head
from .hessian.curvature import HeadCurvature
from .memory import joined
from .preconditioners.centred import CentredInverse

# With the Hessian scaled to a unit diagonal, CG passes over eigenvalues below this, unless its
# preconditioner factors the features.
HIDDEN_FROM_CG = 2e-3
# A sampled factor in float64 resolves no more than this.
HIDDEN_FROM_SAMPLES = 1e-9
MOST_CHECKED_COLUMNS = 2048
# Norms in the columns' own units miss a heavy entry if the columns' variances differ by more than
# this factor. Then, or if there are few numbers, the norms are taken on standardised columns.
UNEVEN_COLUMNS, FEW_NUMBERS = 1e6, 2**20
# With few rows, the curvature may rest on a handful that one more step would fit: under a piecewise
# loss, or if some classes are separable and the penalty is below this share of a column's variance.
NO_PENALTY = 1e-5


def doubt(estimate: Estimate, x: Tensor, moves: Tensor | None) -> str | None:
    """`moves` are those of all logits along the estimate's Newton step, if they are known."""
    curvature: HeadCurvature = estimate.curvature
    head, eps, decay, allowed = (
        curvature.head,
        product_eps(x),
        estimate.penalty.l2,
        estimate.allowed,
    )
    if head.loss.positions > 1:
        return "the loss takes several positions together, and the preconditioner does not"
    mass = float(head.ranks.sum(curvature.masses).mean())
    if not mass > SATURATED * float(head.typical_curvature.mean()) / head.outputs:
        return "nearly all curvature is gone"
    centre, spread = head.moments
    squares = F.pad(spread + centre * centre, (0, head.trains_bias), value=1.0)
    if not mass * eps**2 * dot(head.as_matrix(x).square().sum(0), squares) <= allowed:
        return "the logits' round-off is not small beside tol"
    if head.loss.shift_invariant:  # Only the penalty acts on the mean over the classes.
        means = head.as_matrix(estimate.penalty.centred(x)).mean(0)
        excess = dot(head.as_matrix(decay).sum(0), means.square()) / 2
        if excess > allowed:
            return "the weights' mean over the classes is not zero"
    ridge = head.as_matrix(decay).amin(0) / mass  # The penalty, as a variance of each column.
    is_small = head.shard.total * head.width * head.outputs <= FEW_NUMBERS
    if is_small and (head.loss.is_piecewise or (ridge[: head.width] < NO_PENALTY * spread).any()):
        return "the problem is small, and has a piecewise loss or hardly any penalty"
    may_diverge = not (estimate.penalty.covers_weights or head.loss.quadratic)
    if may_diverge and moves is not None and head.ranks.max(bool((moves.abs() > TAIL_MOVE).any())):
        return "some rows' logits are still moving"
    if (
        may_diverge
        and (head.as_matrix(curvature.plain_diagonal()) < SATURATED * mass * squares).any()
    ):
        return "the rows of some column have lost their curvature"
    if _has_heavy_rows(head, ridge):
        return "some rows are far larger than the others"
    inverse = estimate.inverse
    is_factored = isinstance(inverse, CentredInverse) and inverse.mixes_features
    hidden = max(HIDDEN_ULPS * eps, HIDDEN_FROM_SAMPLES if is_factored else HIDDEN_FROM_CG)
    return (
        "some columns all but cancel" if _has_weak_direction(head, squares, ridge, hidden) else None
    )


def _has_weak_direction(head: Head, squares: Tensor, ridge: Tensor, hidden: float) -> bool:
    """Whether columns all but cancel, among those whose penalty alone does not rule that out."""
    exposed = (ridge < hidden * squares)[: head.width].nonzero()[:, 0]
    if len(exposed) > MOST_CHECKED_COLUMNS:
        return True
    if not len(exposed):
        return False
    rows, count = head.spaced_rows(2 * len(exposed))
    matrix = widened(gather(head.features, rows, head.like, exposed))
    ridge = widened(torch.cat([ridge[exposed], ridge[head.width :]]))
    matrix = F.pad(matrix, (0, head.trains_bias), value=1.0)
    gram = head.ranks.sum(matrix.T @ matrix) / count
    gram.diagonal().add_(ridge).mul_(1 - hidden)
    return bool(torch.linalg.cholesky_ex(gram).info)


def _has_heavy_rows(head: Head, ridge: Tensor) -> bool:
    centre, spread = head.moments
    variances = spread + head.constant_squares + ridge[: head.width]
    present = variances[variances > 0]
    is_uneven = len(present) > 0 and present.max() > UNEVEN_COLUMNS * present.min()
    norms = head.square_norms
    if is_uneven or head.shard.total * head.width <= FEW_NUMBERS:
        units = torch.where(variances > 0, variances.reciprocal(), 0)[None]
        blocks = head.features.blocks(None)
        pieces = (block.squared(centre).times(units)[0] for _, block in blocks)
        norms = joined(pieces, head.shard.length, head.like)
    scores = norms * head.loss.scale
    some = scores[:: len(scores) // 1024 + 1]
    is_heavy = bool(some.any()) and not scores.max() <= HEAVY_ROW * _typical(some, head.width)
    return bool(head.ranks.max(is_heavy))


def _typical(scores: Tensor, width: int) -> Tensor:
    """The median. In few dimensions norms vary widely by chance, which the factor allows for."""
    return scores[scores > 0].median() * (1 + 2 / width)
