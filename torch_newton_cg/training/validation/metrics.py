"""The argument `metric`. Each batch gives a part, and the parts of all ranks give the score."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

from torch import Tensor

from ...data.batch import map_tensors
from ...tracing.row_losses import LossFunction
from ...tracing.tape import Call
from .accuracy import RANKS, Accuracy
from .joining import joined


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
        sizes, pairs = zip(*parts, strict=True)
        if whole := joined(pairs, sizes):
            return self._number(whole)
        if joined([target for _, target in pairs], sizes) is not None:
            warnings.warn(
                "A part of the model's output is padded to another length in each batch, so metric "
                "is averaged over the batches. To score all rows at once, do not return that part.",
                stacklevel=2,
            )
        return sum(size * self._number(pair) for size, pair in parts) / sum(sizes)

    def _number(self, pair: Any) -> float:
        value = self.function(*pair)
        try:
            return float(value)
        except (RuntimeError, TypeError, ValueError):
            found = f"shape {tuple(value.shape)}" if hasattr(value, "shape") else repr(value)
            raise TypeError(f"metric must return one number, but returned {found}.") from None
