"""Standard errors of a head's parameters, from its Hessian on all rows in float64."""

from __future__ import annotations

import copy
import math
import warnings
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ..core.devices import converted
from ..core.flat import wide_sum
from ..core.protocols import Meter
from ..method.numerics.whitening import Whitening
from ..method.penalty import Penalty
from .families.base import RowLoss, slopes_over_curvatures
from .families.custom import CustomLoss
from .float64 import PreciseHead
from .head import Head

MOST_PARAMETERS = 4096
# A parameter takes part in a null direction if it has this share of the largest entry.
INVOLVED_SHARE = 1e-3
# A likelihood's squared slopes sum to its curvature, within this factor.
LIKELIHOOD_FACTOR = 1.5


@dataclass(frozen=True)
class Optimum:
    """`weights` are the rows' sample weights, and `mass` is the divisor of the mean loss."""

    head: Head
    x: Tensor
    penalty: Penalty
    weights: Tensor | None
    mass: float
    is_named: bool  # See `LinearOracle`.


def standard_errors(optimum: Optimum, robust: bool, reference: int | None) -> Tensor:
    """A flat vector, with NaN for the entries that an L1 penalty holds at zero."""
    head = copy.copy(optimum.head.in_float64)
    head.most_rows = head.shard.total  # The whole Hessian needs all rows at once.
    if isinstance(head.loss, CustomLoss):
        head.loss = replace(head.loss, keeps_signs=True)
    x, penalty = converted(optimum.x, head.like), optimum.penalty.converted(head.like)
    free = torch.ones_like(x, dtype=torch.bool)
    if penalty.l1 is not None:
        free = (x != 0) | (converted(penalty.l1, x) == 0)
    _check_request(head, int(free.sum()), reference)

    precise = PreciseHead(head, Meter())
    basis, logits = _whitened(precise, x, penalty.l2, free), precise.logits(x)
    if head.loss.shift_invariant:
        basis = _identified(head, basis, free, reference)
    if robust:
        scores = _score_products(head, logits, basis, optimum.weights)
        variances = (basis @ scores * basis).sum(1)
    else:
        variances = basis.square().sum(1) * _dispersions(head, logits, optimum, free) / optimum.mass
    if reference is not None:  # A difference is known if either of its weights is.
        free = head.as_vector(head.as_matrix(free) | head.as_matrix(free)[reference])
    return torch.where(free, variances.sqrt(), math.nan)


def _check_request(head: Head, count: int, reference: int | None) -> None:
    if count > MOST_PARAMETERS:
        raise ValueError(
            f"Standard errors invert the whole Hessian, and {count:,} parameters are too many: the "
            f"limit is {MOST_PARAMETERS:,}. Use fewer features, or an L1 penalty."
        )
    if reference is not None and not (
        head.loss.shift_invariant and reference in range(head.outputs)
    ):
        raise ValueError(
            f"reference must be one of a multinomial model's classes, but is {reference!r}."
        )


def _whitened(precise: PreciseHead, x: Tensor, decay: Tensor, free: Tensor) -> Tensor:
    """B, such that `B B'` is the inverse of the penalised Hessian on the free entries."""
    head, hessian = precise.head, precise.hessian(x, free & (decay == 0))
    whitening = Whitening.of(hessian.dense, decay, torch.zeros_like(decay), free.to(decay.dtype))
    null = whitening.null.abs() * whitening.diagonal.sqrt()[:, None]
    involved = free & (whitening.diagonal == 0)
    if null.numel():
        involved |= (null > INVOLVED_SHARE * null.amax(0)).any(1)
    if involved.any():
        places = head.as_matrix(involved).any(0).nonzero()[:, 0].tolist()
        names = [f"column {j}" if j < head.width else "the bias" for j in places]
        raise ValueError(
            "The Hessian is singular, so there are no standard errors. These are collinear, or "
            f"have no curvature: {', '.join(names[:12])}{', ...' * (len(names) > 12)}. Drop a "
            "column, as with one level of each category, or set weight_decay."
        )
    return whitening.basis


def _identified(head: Head, basis: Tensor, free: Tensor, reference: int | None) -> Tensor:
    """The same for differences from a class, or from the mean where no zero pins a column."""
    blocks = head.by_output(basis)
    if reference is None:
        blocks = blocks - blocks.mean(0) * head.as_matrix(free).all(0)[:, None]
    else:
        blocks = blocks - blocks[reference]
    return torch.cat([blocks[:, : head.width].flatten(0, 1), blocks[:, head.width :].flatten(0, 1)])


def _score_products(head: Head, logits: Tensor, basis: Tensor, weights: Tensor | None) -> Tensor:
    """The middle of the sandwich. A row of weight w counts as w rows."""
    slopes = head.loss.expand(logits)[1] / head.shard.total
    slopes = slopes if weights is None else slopes * converted(weights, slopes).rsqrt()
    total = basis.new_zeros(basis.shape[1], basis.shape[1])
    for span, moves in head.moves_along(basis):
        scores = (moves * slopes[:, span]).sum(1).unflatten(1, (-1, head.loss.positions)).sum(2)
        total += scores @ scores.T
    return head.ranks.sum(total)


def _custom_dispersion(head: Head, loss: RowLoss, logits: Tensor) -> tuple[Tensor, Tensor] | None:
    """A multiple of squared error gets its dispersion. Any other loss should be a likelihood."""
    squares, curvatures = terms = slopes_over_curvatures(loss, logits)
    totals = [head.ranks.sum(term.sum(1, keepdim=True)) for term in terms]
    (mass,) = head.ranks.total(wide_sum(head.loss.scale.expand(head.shard.length)))
    if not head.ranks.max(
        not torch.allclose(curvatures, totals[1] / mass * head.loss.scale, atol=0)
    ):
        return squares, curvatures
    ratio = float(totals[0].sum() / totals[1].sum())
    if not 1 / LIKELIHOOD_FACTOR < ratio < LIKELIHOOD_FACTOR:
        warnings.warn(
            f"Plain standard errors take the loss for a negative log-likelihood, but its squared "
            f"slopes are {ratio:.2g} times its curvature, and not about equal. Use robust=True.",
            stacklevel=5,
        )
    return None


def _dispersions(head: Head, logits: Tensor, optimum: Optimum, free: Tensor) -> Tensor:
    """For each entry, the factor from the summed loss's inverse Hessian to its variance."""
    # A loss that is a mean over its outputs is that share of a negative log-likelihood.
    (share,) = head.ranks.total(wide_sum(head.loss.scale.expand(head.shard.length)))
    dispersions = head.like.new_full((head.outputs,), share / head.shard.total)
    loss, logits = replace(head.loss, gain=None), head.loss.stretched(logits)
    terms, mass = loss.dispersion(logits), optimum.mass
    if not (terms or optimum.is_named):
        terms = _custom_dispersion(head, loss, logits)
    if terms:
        spare = mass - head.as_matrix(free).sum(1)
        if not (spare > 0).all():
            raise ValueError(
                f"The noise cannot be estimated from {mass:g} rows, since there are as many "
                "parameters. A sample_weight counts as that many rows."
            )
        squares, curvatures = (head.ranks.sum(term.sum(1)) for term in terms)
        dispersions *= squares / curvatures * mass / spare
    return head.as_vector(dispersions[:, None].expand(-1, head.width + head.trains_bias))
