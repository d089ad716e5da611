"""Checks, by value, that a loss without a family may take the tuned path."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from ...autograd.domain import DOMAIN_ERRORS
from ...core.devices import RandomState
from ...core.errors import BadData
from ...data.batch import Batch
from ...tracing.coupling import loss_couples_rows
from ...tracing.task import DEFAULT_BATCH, Task
from ..families.custom import Traits, UserLoss
from ..logits import SPAN_NUMBERS

# A loss that couples its outputs needs a matrix for each row, and a backward pass for each output.
MOST_COUPLED_OUTPUTS, MOST_COUPLED_NUMBERS = 32, 2**26
# autograd's second derivatives must match differences of slopes to the first share, in at least
# the second share of the entries. The others may lie on a kink.
MATCH, MATCHING_ENTRIES = 0.05, 0.75


def examine(task: Task, user: UserLoss, target: Tensor, logits: Tensor) -> Traits | None:
    """None if the loss couples rows, is random, or lacks a second derivative.

    It is tried on small logits. If those are outside its domain, it gets the model's own `logits`.
    """
    targets = target.movedim(0, -1)
    count = min(len(target), DEFAULT_BATCH)
    some = targets[..., torch.arange(count, device="cpu") * (len(target) - 1) // max(count - 1, 1)]
    for centres, spread in ((torch.zeros_like(logits), 1.0), (logits, 0.01)):

        def near(rows: int, centres: Tensor = centres, spread: float = spread) -> Tensor:
            tiled = centres.repeat(1, rows // centres.shape[1] + 1)[:, :rows]
            return tiled + spread * _noise(tiled, 1.0)

        try:
            if not user.mean(near(count), some).isfinite():
                continue
            if not (traits := _traits(user, near(count), some, len(target))):
                return None
            length = max(SPAN_NUMBERS // len(logits), 1)
            for start in range(0, len(target), length):
                span = targets[..., start : start + length]
                if _couples_rows(task, user, near(span.shape[-1]), span, start):
                    return None
            return traits
        except BadData:
            raise
        except (*DOMAIN_ERRORS, TypeError):
            continue
    return None


def _noise(like: Tensor, seed: float) -> Tensor:
    places = torch.arange(like.numel(), device=like.device).remainder(1009).to(like.dtype)
    return (places * (places + seed)).sin().view(like.shape[::-1]).T


def _couples_rows(task: Task | None, user: UserLoss, z: Tensor, targets: Tensor, row: int) -> bool:
    """With a task, it also names a target that one of torch's losses would refuse."""
    size = z.shape[1]
    if task and size > 1:
        output, target = user.arguments(z, targets)
        task.checked_loss(output, Batch((), target, size), lambda _: None, row)

    def mean(by_row: Tensor, target: Tensor, rows: int) -> tuple[float, Tensor]:
        return rows, user.mean(by_row.T, target.movedim(0, -1))

    return size > 1 and loss_couples_rows(mean, z.T, targets.movedim(-1, 0), size)


def _traits(user: UserLoss, z: Tensor, targets: Tensor, rows: int) -> Traits | None:
    random_state, eps = RandomState(z.device), torch.finfo(z.dtype).eps
    mean, slopes, bend = user.derivatives(z, targets)
    if random_state.has_advanced() or _couples_rows(None, user, z, targets, 0):
        return None
    vectors, step = _noise(z, 2.5), eps ** (1 / 3)
    bent, sums = bend(vectors), bend(torch.ones_like(z))
    ahead, behind = (user.derivatives(z + t * vectors, targets)[1] for t in (step, -step))
    errors = ((ahead - behind) / (2 * step) - bent).abs()
    allowed = MATCH * bent.abs() + 8 * eps / step * slopes.abs().amax(0)
    if not (errors <= allowed).to(z.dtype).mean() >= MATCHING_ENTRIES:
        return None

    size, outputs = float(bent.abs().mean()), len(z)
    is_diagonal = outputs == 1 or bool((bent - sums * vectors).abs().max() <= eps**0.5 * size)
    is_large = outputs > MOST_COUPLED_OUTPUTS or rows * outputs**2 > MOST_COUPLED_NUMBERS
    if is_large and not is_diagonal:
        return None
    is_flat = bool((slopes.sum(0).abs() <= 16 * eps * slopes.abs().amax()).all())
    # Where the loss is linear, take the curvature at which a Newton step would remove it.
    curvature = size or float(slopes.square().mean()) / (abs(float(mean)) or 1.0)
    if not math.isfinite(curvature):
        return None
    return Traits(is_diagonal, is_flat and not is_diagonal, curvature)
