"""Each row's loss, from a loss that gives only their mean."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from ..core.flat import wide_sum
from ..core.settings import ignoring
from ..data.batch import map_tensors, tensors_in
from .tape import Call
from .validation import CLASS_LOSSES

LossFunction = Callable[[Any, Any], Tensor]


def mean_loss(
    loss_fn: LossFunction, output: Any, target: Any, size: int, weights: Tensor | None,
    calls: list[Call],
) -> tuple[float, Tensor]:  # fmt: skip
    """The divisor of a batch's mean, and that mean. An active tape must be filling `calls`."""
    before = len(calls)
    loss = loss_fn(output, target)
    call, masses = _class_loss(calls[before:]), class_masses(calls[before:])
    if weights is None:
        return size if masses is None else wide_sum(masses), loss

    weights = weights.to(loss.dtype).to(loss.device)
    counted = weights if masses is None else weights * masses.reshape(size, -1).sum(1)
    if not (mass := wide_sum(counted.detach())):
        return mass, loss
    if call is not None and call.result is loss:
        options = call.arguments() | {"reduction": "none"}
        terms = call.function(options.pop("input"), **options)
        return mass, terms.reshape(size, -1).sum(1) @ weights / mass
    live = counted.nonzero()[:, 0]
    return mass, row_losses(loss_fn, output, target, size, live) @ counted[live] / mass


def row_losses(loss_fn: LossFunction, output: Any, target: Any, size: int, rows: Tensor) -> Tensor:
    """The loss of each of the given rows. A row goes in twice, which survives a `squeeze()`."""
    tensors = [t for t in tensors_in((output, target)) if t.ndim and not len(t) % size]
    if len(tensors) < 2 and not any(tensor.requires_grad for tensor in tensors):
        raise ValueError(
            "Row weights need outputs and targets whose first axis runs over the rows."
        )

    def loss_of(*pieces: Tensor) -> Tensor:
        twice = {id(t): torch.cat([p, p]) for t, p in zip(tensors, pieces, strict=True)}
        return loss_fn(*map_tensors(lambda t: twice.get(id(t), t), (output, target))).reshape(())

    by_row = [tensor.unflatten(0, (size, -1))[rows] for tensor in tensors]
    try:
        with ignoring(".*performance drop"):
            return torch.vmap(loss_of)(*by_row)
    except RuntimeError:  # vmap cannot follow masks, or branches on values.
        return torch.stack([loss_of(*pieces) for pieces in zip(*by_row, strict=True)])


def _class_loss(calls: Sequence[Call]) -> Call | None:
    """The one call of a mean loss on class labels, if there is just one."""
    found = [call for call in calls if call.function in CLASS_LOSSES]
    options = found[0].arguments() if len(found) == 1 else None
    is_mean = options and options["reduction"] == "mean"
    return found[0] if options and is_mean and not options["target"].is_floating_point() else None


def class_masses(calls: Sequence[Call]) -> Tensor | None:
    """Each label's part in the divisor of the mean: its class's weight, or 0 if it is ignored."""
    if (call := _class_loss(calls)) is None:
        return None
    options = call.arguments()
    labels, weight = options["target"].long(), options["weight"]
    kept = labels != options["ignore_index"]
    return kept if weight is None else weight.detach()[labels * kept] * kept
