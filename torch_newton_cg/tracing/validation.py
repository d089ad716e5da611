"""Checks that a loss is a scalar mean and that its targets suit it."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from ..core.errors import BadData, NonFiniteLoss
from ..data.batch import Batch, tensors_in
from .tape import Call

CLASS_LOSSES = (F.cross_entropy, F.nll_loss)

TargetCheck = Callable[[Call, Tensor, int], None]
"""`(call, targets, first_row)`: raise if that call of a loss could not take these targets."""


def check_scalar(loss: Any, source: str) -> Tensor:
    if not isinstance(loss, Tensor):
        raise TypeError(
            f"{source} must return the loss as a tensor, but returned {type(loss).__name__}. "
            "Return it as it is, without .item()."
        )
    if loss.numel() != 1:
        raise ValueError(
            f"{source} must return a scalar, the mean over the rows, but returned shape "
            f'{tuple(loss.shape)}. Use reduction="mean".'
        )
    return loss


def check_no_broadcast(call: Call) -> None:
    """A column against a row compares every output with every target."""
    is_loss = "loss" in call.name or "entropy" in call.name
    if not is_loss and call.name.strip("_") not in ("sub", "rsub", "mul", "subtract"):
        return
    shapes = [tuple(argument.shape) for argument in call.args[:2] if isinstance(argument, Tensor)]
    if len(shapes) == 2 and call.function not in CLASS_LOSSES:
        flat, column = sorted(shapes, key=len)
        if len(flat) == 1 and flat[0] > 1 and column == (flat[0], 1):
            raise ValueError(
                f"The loss combines shapes {shapes[0]} and {shapes[1]}, which broadcast to every "
                "pair of rows. Give the targets the outputs' shape, as with y.unsqueeze(1)."
            )


def check_mean(loss_fn: Callable[[Any, Any], Tensor], output: Any, batch: Batch) -> None:
    """A mean stays the same when every row is repeated. A sum doubles."""
    pair = output, batch.target
    if not all(isinstance(t, Tensor) and t.shape[:1] == (batch.size,) for t in pair):
        return
    with torch.no_grad():
        once = float(loss_fn(*pair))
        twice = float(loss_fn(*(torch.cat([tensor, tensor]) for tensor in pair)))
    if abs(twice - 2 * once) < 0.01 * abs(once):
        raise ValueError(
            "loss_fn doubles when the rows are repeated, so it is a sum. Samples and chunks need "
            'the mean over the rows: use reduction="mean".'
        )


def check_offset_shape(offset: Any, outputs: int) -> None:
    if math.prod(offset.shape[1:]) not in (1, outputs):
        raise ValueError(
            f"offset has shape {tuple(offset.shape[1:])} for each row, but the model has "
            f"{outputs} outputs. Give one number for each row, or one for each output."
        )


def check_targets(targets: Tensor, low: float, high: float, rule: str, first_row: int = 0) -> None:
    """Targets must be finite and within the bounds, which `rule` puts in words."""
    if not targets.numel():
        return
    least, most = targets.detach().aminmax()
    if not (least.isfinite() and most.isfinite()):
        row = first_row + int(torch.atleast_1d(targets).isfinite().logical_not().nonzero()[0, 0])
        raise NonFiniteLoss("of the targets holds a NaN or an infinity. Mend that row.", row)
    if least < low or most > high:
        refuse_targets(targets, (targets < low) | (targets > high), rule, first_row)


def refuse_targets(targets: Tensor, wrong: Tensor, rule: str, first_row: int) -> None:
    if wrong.any():
        row = first_row + int(torch.atleast_1d(wrong).nonzero()[0, 0])
        label = targets[wrong][0].item()
        problem = f"has the label {label:g}, which is out of range: {rule}. Recode the labels."
        raise BadData(problem, row)


def first_non_finite(batch: Batch, first_row: int) -> NonFiniteLoss | None:
    """An error that names the row and the column of a NaN or an infinity, if there is one."""
    for part, tree in (("inputs", batch.inputs), ("targets", batch.target)):
        for tensor in tensors_in(tree):
            if tensor.layout == torch.sparse_csr:
                entries = tensor.to_sparse_coo().coalesce()
                places = entries.indices().T[~entries.values().isfinite()]
            else:
                places = tensor.to_dense().isfinite().logical_not().nonzero()
            if tensor.ndim and len(places):
                row, *column = places[0].tolist()
                where = f" in column {column[0]}" if len(column) == 1 else ""
                problem = f"of the {part} holds a NaN or an infinity{where}. Mend that row."
                return NonFiniteLoss(problem, first_row + row)
    return None
