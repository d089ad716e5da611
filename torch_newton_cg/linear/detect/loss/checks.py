"""Checks, by value, that a loss without a family may take the tuned path."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor

from ....autograd.domain import DOMAIN_ERRORS
from ....core.devices import RandomState
from ....core.errors import BadData
from ....data.batch import Batch
from ....tracing.coupling import loss_couples_rows
from ....tracing.task import DEFAULT_BATCH, Task
from ...families.custom import Traits, UserLoss
from ...logits import SPAN_NUMBERS
from ..errors import NoHead
from ..trials import noise

# Up to these sizes each row's Hessian is formed, by a backward pass for each output.
MOST_FORMED_OUTPUTS, MOST_FORMED_NUMBERS = 32, 2**26
# autograd's second derivatives must match differences of slopes to the first share, in at least
# the second share of the entries. The others may lie on a kink.
MATCH, MATCHING_ENTRIES = 0.05, 0.75


def examine(task: Task, user: UserLoss, size: int, logits: Tensor) -> Traits:
    """For `size` samples. It raises `NoHead` if the loss is not a smooth mean over them.

    It is tried on small logits. If those are outside its domain, it gets the model's own `logits`.
    """
    length = max(SPAN_NUMBERS // (len(logits) * user.positions), 2)
    count, every = min(size, DEFAULT_BATCH, length), torch.arange(size, device=logits.device)
    some = every[every[:count] * (size - 1) // max(count - 1, 1)].repeat_interleave(user.positions)
    reason = "the loss is not finite on trial logits"
    for centres, spread in ((torch.zeros_like(logits), 1.0), (logits, 0.01)):

        def near(samples: Tensor, centres: Tensor = centres, spread: float = spread) -> Tensor:
            tiled = centres.repeat(1, len(samples) // centres.shape[1] + 1)[:, : len(samples)]
            return tiled + noise(tiled.shape, tiled, spread)

        try:
            if not user.mean(near(some), some).isfinite():
                continue
            traits = _traits(user, near(some), some, size)
            for start in range(0, size, length):
                samples = every[start : start + length].repeat_interleave(user.positions)
                _check_targets(task, user, z := near(samples), samples, start)
                _check_separate(user, z, samples)
                if traits.shift_invariant or (traits.is_diagonal and len(z) * user.positions > 1):
                    # A few rows may have a loss of another kind.
                    is_diagonal, is_flat = _structure(*user.derivatives(z, samples)[1:])
                    traits = replace(
                        traits,
                        is_diagonal=traits.is_diagonal and is_diagonal,
                        shift_invariant=traits.shift_invariant and is_flat,
                    )
            return traits
        except BadData:
            raise
        except (*DOMAIN_ERRORS, TypeError) as error:
            reason = f"what follows the layer fails on trial logits with {str(error)[:80]!r}"
    raise NoHead(reason)


def _check_targets(task: Task, user: UserLoss, z: Tensor, samples: Tensor, first: int) -> None:
    """It names a target that one of torch's losses would refuse."""
    if (size := len(samples) // user.positions) > 1:
        output, target = user.arguments(z, samples)
        task.checked_loss(output, Batch((), target, size), lambda _: None, first)


def _check_separate(user: UserLoss, z: Tensor, samples: Tensor) -> None:
    def mean(by_row: Tensor, own: Tensor, size: int) -> tuple[float, Tensor]:
        return size, user.mean(by_row.T, own)

    size = len(samples) // user.positions
    if size > 1 and loss_couples_rows(mean, z.T, samples, size):
        raise NoHead("the loss is no family, and no plain mean of one value for each sample")


def _traits(user: UserLoss, z: Tensor, samples: Tensor, size: int) -> Traits:
    random_state, eps = RandomState(z.device), torch.finfo(z.dtype).eps
    mean, slopes, bend = user.derivatives(z, samples)
    if random_state.has_advanced():
        raise NoHead("what follows the layer is random")
    _check_separate(user, z, samples)
    vectors, step = noise(z.shape, z, seed=1), eps ** (1 / 3)
    bent = bend(vectors)
    ahead, behind = (user.derivatives(z + t * vectors, samples)[1] for t in (step, -step))
    errors = ((ahead - behind) / (2 * step) - bent).abs()
    allowed = MATCH * bent.abs() + 8 * eps / step * slopes.abs().amax(0)
    typical, outputs = float(bent.abs().mean()), len(z)
    # Where the loss is linear, take the curvature at which a Newton step would remove it.
    curvature = typical or float(slopes.square().mean()) / (abs(float(mean)) or 1.0)
    is_match = (errors <= allowed).to(z.dtype).mean() >= MATCHING_ENTRIES
    if not (is_match and math.isfinite(curvature)):
        raise NoHead("the loss has no second derivative in autograd")
    is_diagonal, is_flat = _structure(slopes, bend)
    is_diagonal = is_diagonal or outputs * user.positions == 1
    is_formed = outputs <= MOST_FORMED_OUTPUTS and size * outputs**2 <= MOST_FORMED_NUMBERS
    is_formed = is_formed and user.positions == 1
    return Traits(is_diagonal, is_formed, is_flat and not is_diagonal, curvature)


def _structure(slopes: Tensor, bend: Callable[[Tensor], Tensor]) -> tuple[bool, bool]:
    """Whether the Hessians are diagonal, and whether each row's slopes add up to zero."""
    vectors, eps = noise(slopes.shape, slopes, seed=1), torch.finfo(slopes.dtype).eps
    errors = (bent := bend(vectors)) - bend(torch.ones_like(slopes)) * vectors
    is_diagonal = errors.abs().max() <= eps**0.5 * bent.abs().mean()
    return bool(is_diagonal), bool((slopes.sum(0).abs() <= 16 * eps * slopes.abs().amax()).all())
