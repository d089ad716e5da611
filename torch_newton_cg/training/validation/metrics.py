"""The argument `metric`. Each batch gives a part, and the parts of all ranks give the score."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import torch
from torch import Tensor

from ...data.batch import map_tensors, tensors_in
from ...tracing.row_losses import LossFunction
from ...tracing.tape import Call
from .accuracy import RANKS, Accuracy


class Metric(Protocol):
    @property
    def name(self) -> str: ...

    def part(self, output: Any, target: Any, size: int, calls: Sequence[Call]) -> Any:
        """`calls` are the loss's on this batch. They include all those of `CLASSIFYING`."""

    def score(self, parts: list[Any]) -> float: ...


def checked_metric(given: Any, loss_fn: LossFunction) -> Metric | None:
    if given is None or callable(given):
        return None if given is None else Function(given)
    if not (isinstance(given, str) and given in RANKS):
        raise ValueError(
            'metric must be "accuracy", "top5" or a function of (output, target) for which higher '
            f"is better, but is {given!r}. Without one, the validation loss decides."
        )
    return Accuracy(given, loss_fn)


@dataclass(frozen=True)
class Function:
    """The user's function gets all rows at once, on the CPU, as an area under a curve needs."""

    function: Callable[[Any, Any], Any]

    @property
    def name(self) -> str:
        function = getattr(self.function, "func", self.function)
        name = getattr(function, "__name__", type(function).__name__)
        return "score" if name in ("<lambda>", "loss") else name

    def part(self, output: Any, target: Any, size: int, calls: Sequence[Call]) -> tuple[int, Any]:
        return size, map_tensors(Tensor.cpu, (output, target))

    def score(self, parts: list[tuple[int, Any]]) -> float:
        pairs = [pair for _, pair in parts]
        columns = list(zip(*map(tensors_in, pairs), strict=True))
        if any(len({t.shape[1:] for t in column}) > 1 for column in columns):  # Padded sequences.
            total = sum(size * self._number(pair) for size, pair in parts)
            return total / sum(size for size, _ in parts)
        joined = (torch.cat(column) if column[0].ndim else column[0] for column in columns)
        return self._number(map_tensors(lambda _: next(joined), pairs[0]))

    def _number(self, pair: Any) -> float:
        value = self.function(*pair)
        try:
            return float(value)
        except (RuntimeError, TypeError, ValueError):
            found = f"shape {tuple(value.shape)}" if hasattr(value, "shape") else repr(value)
            raise TypeError(f"metric must return one number, but returned {found}.") from None
