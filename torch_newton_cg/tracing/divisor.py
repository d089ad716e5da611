"""What a loss divides its sum by, such as the events or the labels that a mask keeps."""

from __future__ import annotations

import math
from collections.abc import Sequence

import torch
import torch.nn.functional as F
from torch import Tensor

from ..core.flat import wide_sum
from ..data.batch import tensors_in
from .row_losses import class_masses
from .tape import METADATA, Call

SUMS = ("sum", "nansum", "dot", "matmul", "inner", "vdot")


def divisor(loss: Tensor, calls: Sequence[Call]) -> float | None:
    """From the loss's calls, which must have a graph. None if it is no multiple of its last sum."""
    for call in reversed(calls):
        terms = [t for t in tensors_in(call.args) if t.requires_grad and t.numel() != 1]
        total = call.result
        if call.name in METADATA or not (
            terms and isinstance(total, Tensor) and total.numel() == 1
        ):
            continue
        if not (count := _terms_in_mean(call, terms[0])):
            return count
        with torch.enable_grad():
            (factor,) = torch.autograd.grad(loss, total, create_graph=True, allow_unused=True)
        if factor is None:
            continue
        if not math.isfinite(size := abs(factor.item())):  # It has divided by a count of zero.
            return 0.0
        return count / size if size and not factor.requires_grad else None
    return None


def _terms_in_mean(call: Call, terms: Tensor) -> float | None:
    """1 for a sum."""
    if call.name.strip("_") in SUMS or call.kwargs.get("reduction") == "sum":
        return 1
    if (masses := class_masses([call])) is not None:
        return wide_sum(masses)
    if call.function is F.cross_entropy:
        return terms.numel() / terms.shape[min(1, terms.ndim - 1)]
    if call.name == "nanmean":
        return int((~terms.isnan()).sum())
    target = call.argument(1, "target")
    is_elementwise = "reduction" in call.kwargs and terms.shape == getattr(target, "shape", None)
    return terms.numel() if call.name == "mean" or is_elementwise else None
