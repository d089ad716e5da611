"""The batch step's scalars: Python's on a CPU, where they are faster, and otherwise tensors.

Reading a tensor would make the host wait for the accelerator. So code on scalars uses operators,
which work on both kinds, and `where` in place of `if`.
"""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor

Number = Any  # A float, a bool, or a tensor with no axes.
TINY = 1e-37  # Added to a denominator that may be 0.
HOST_DEVICES: tuple[str, ...] = ("cpu",)  # Those whose tensors can be read without a wait.


def number_of(tensor: Tensor) -> Number:
    return tensor.item() if tensor.device.type in HOST_DEVICES else tensor


def where(condition: Number, yes: Number, no: Number) -> Number:
    if condition is True:  # Far faster than asking whether it is a tensor.
        return yes
    if condition is False or not isinstance(condition, Tensor):
        return yes if condition else no
    return torch.where(condition, yes, no)


def smaller(a: Number, b: Number) -> Number:
    if type(a) is not float and isinstance(a, Tensor):  # One kernel in place of three.
        return a.clamp(max=b)
    return where(a < b, a, b)


def larger(a: Number, b: Number) -> Number:
    if type(a) is not float and isinstance(a, Tensor):
        return a.clamp(min=b)
    return where(a > b, a, b)


def clamped(value: Number, lowest: Number, highest: Number) -> Number:
    return smaller(larger(value, lowest), highest)


def running_rms(old: Number, new: Number, weight: Number) -> Number:
    """A running root mean square, in which the newest value has this weight."""
    return ((1 - weight) * old * old + weight * new * new) ** 0.5


def summed(numbers: Iterable[Number]) -> Number:
    """The tensors among them may be on several devices."""
    total = 0.0
    tensors: list[Tensor] = []
    for number in numbers:
        if isinstance(number, Tensor):
            tensors.append(number.to(tensors[0]) if tensors else number)
        else:
            total += number
    if not tensors:
        return total
    on_device = torch.stack(tensors).sum() if len(tensors) > 1 else tensors[0]
    return on_device + total if total else on_device


def beside(number: Number, tensor: Tensor) -> Number:
    """The number in a form that can meet `tensor` in any operation."""
    return number.to(tensor) if isinstance(number, Tensor) else number
