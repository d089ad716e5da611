"""The argument `metric`. Each batch gives a part, and the parts of all ranks give the score."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import torch
import torch.nn.functional as F
from torch import Tensor

from ...data.batch import map_tensors, tensors_in
from ...linear.families.hinge import squared_hinge_loss
from ...tracing.tape import Call
from ...tracing.validation import CLASS_LOSSES

RANKS = {"accuracy": 1, "top5": 5}
# For each binary loss: the input, and the target, above which the class is the positive one.
THRESHOLDS: dict[Any, tuple[float, float]] = {
    F.binary_cross_entropy_with_logits: (0, 0.5),
    F.binary_cross_entropy: (0.5, 0.5),
    F.soft_margin_loss: (0, 0),
    squared_hinge_loss: (0, 0),
}
CLASSIFYING = (*CLASS_LOSSES, F.multi_margin_loss, *THRESHOLDS)


class Metric(Protocol):
    @property
    def name(self) -> str: ...

    def part(self, output: Any, target: Any, size: int, calls: Sequence[Call]) -> Any:
        """`calls` are the loss's on this batch. They include all those of `CLASSIFYING`."""

    def score(self, parts: list[Any]) -> float: ...


def checked_metric(given: Any) -> Metric | None:
    if given is None or callable(given):
        return None if given is None else Function(given)
    if not (isinstance(given, str) and given in RANKS):
        raise ValueError(
            'metric must be "accuracy", "top5" or a function of (output, target) for which higher '
            f"is better, but is {given!r}. Without one, the validation loss decides."
        )
    return Accuracy(given)


@dataclass(frozen=True)
class Accuracy:
    """It reads what the loss itself gets, so shifted and ignored labels count as they do there."""

    name: str

    def part(self, output: Any, target: Any, size: int, calls: Sequence[Call]) -> tuple[int, int]:
        """Whole labels go before soft ones, which may come from smoothing or from a teacher."""
        found = [call for call in calls if call.function in CLASSIFYING]
        on_labels = [call for call in found if _has_labels(call)]
        scores = getattr(output, "logits", output)
        if not on_labels and _are_classes(scores, target):
            hits = self._hits(scores, target)[target >= 0]
        elif len(found := on_labels or found) == 1:
            hits = self._hits_in(found[0])
        else:
            raise ValueError(
                f'metric="{self.name}" needs a loss that calls just one of torch\'s losses for '
                f"classes, and this one calls {len(found)}. Give a function of (output, target)."
            )
        return int(hits.sum()), hits.numel()

    def score(self, parts: list[tuple[int, int]]) -> float:
        hits, count = map(sum, zip(*parts, strict=True))
        return hits / count

    def _hits_in(self, call: Call) -> Tensor:
        options = call.arguments()
        scores, target = options["input"].detach(), options["target"]
        if call.function in THRESHOLDS:
            self._check_classes(2)
            above, positive = THRESHOLDS[call.function]
            return (scores > above) == (target > positive)
        scores = scores.movedim(min(1, scores.ndim - 1), -1)
        if target.is_floating_point():
            return self._hits(scores, target.argmax(min(1, target.ndim - 1)))
        return self._hits(scores, target)[target != options.get("ignore_index", -100)]

    def _hits(self, scores: Tensor, labels: Tensor) -> Tensor:
        self._check_classes(scores.shape[-1])
        if (rank := RANKS[self.name]) == 1:
            return scores.argmax(-1) == labels
        return (scores.topk(rank).indices == labels[..., None]).any(-1)

    def _check_classes(self, classes: int) -> None:
        if classes <= RANKS[self.name]:
            raise ValueError(f'metric="{self.name}" is always 1 with {classes} classes.')


def _has_labels(call: Call) -> bool:
    return call.function not in THRESHOLDS and not call.argument(1, "target").is_floating_point()


def _are_classes(scores: Any, labels: Any) -> bool:
    """Whether these are whole labels, and a score for each class on the last axis."""
    if not (isinstance(scores, Tensor) and isinstance(labels, Tensor) and scores.ndim > 1):
        return False
    is_shaped = scores.shape[:-1] == labels.shape and scores.shape[-1] > 1
    return is_shaped and not labels.is_floating_point()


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
