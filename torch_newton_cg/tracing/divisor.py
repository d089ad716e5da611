"""What a loss divides its sum by, such as the events or the labels that a mask keeps."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from ..core.flat import wide_sum
from ..data.batch import tensors_in
from .row_losses import class_masses
from .tape import RESHAPES, Call

SUMS = ("sum", "nansum", "dot", "matmul", "inner", "vdot")
KEEPING_FACTORS = {"mul", "rmul", "neg", "getitem", *RESHAPES}


def divisor(loss: Tensor, output: Any, calls: Sequence[Call]) -> float | None:
    """From the calls that lead from the output to the loss, which must have a graph.

    It is None unless the loss is made of sums that all have the same divisor.
    """
    followed, found = {id(t) for t in tensors_in(output) if t.requires_grad}, []
    divided: set[int] = set()  # Tensors that have been divided by one number.
    for call in calls:
        inputs = [t for t in tensors_in((call.args, call.kwargs)) if id(t) in followed]
        results = [t for t in tensors_in(call.result) if inputs and t.requires_grad]
        followed.update(map(id, results))
        is_divided = any(id(t) in divided for t in tensors_in(call.args))
        is_total = len(results) == 1 == results[0].numel() and inputs[0].ndim > 0
        if is_total and (count := _terms_in_mean(call, inputs[0])) is not None:
            own = _divisor_of(loss, results[0], count)
            if own == [1] and is_divided:
                return None  # The division came before the sum.
            found += own
        if _divides(call) or (is_divided and call.name.strip("_") in KEEPING_FACTORS):
            divided.update(map(id, tensors_in(call.result)))
    agree = found and all(math.isclose(own, found[0], rel_tol=1e-5) for own in found)
    return found[0] if agree else None


def _divides(call: Call) -> bool:
    """By one number, or by multiplying with one like `1 / n`. A half is part of many formulas."""
    if "div" in call.name:
        by = call.args[0] if call.name.startswith("__r") else call.argument(1, "other")
        return not isinstance(by, Tensor) or by.numel() == 1
    return "mul" in call.name and any(isinstance(a, float) and abs(a) < 0.5 for a in call.args)


def _divisor_of(loss: Tensor, mean: Tensor, count: float) -> list[float]:
    """Empty unless the loss is linear in that mean."""
    with torch.enable_grad():
        (factor,) = torch.autograd.grad(loss, mean, create_graph=True, allow_unused=True)
    if factor is None or factor.requires_grad or factor == 0:
        return []
    return [count / abs(factor.item()) if factor.isfinite() else 0.0]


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
