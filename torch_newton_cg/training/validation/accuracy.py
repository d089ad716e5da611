"""The metrics "accuracy" and "top5". A label counts only if it counts in the loss."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from ...data.batch import map_tensors
from ...linear.families.hinge import squared_hinge_loss
from ...tracing.row_losses import LossFunction
from ...tracing.tape import Call, Tape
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
UNDECIDED = 0.5  # A valid logit and a valid probability, at which no loss is saturated.


@dataclass(frozen=True)
class Accuracy:
    """It reads what the loss itself gets, so shifted and ignored labels count as they do there."""

    name: str
    loss_fn: LossFunction

    def part(self, output: Any, target: Any, size: int, calls: Sequence[Call]) -> tuple[int, int]:
        """Whole labels go before soft ones, which may come from smoothing or from a teacher."""
        found = [call for call in calls if call.function in CLASSIFYING]
        on_labels = [place for place, call in enumerate(found) if _has_labels(call)]
        is_by_hand = not on_labels or self._has_margin(output, target, found, on_labels[0])
        if is_by_hand and _are_classes(_scores_in(output), target):
            hits = self._hits_in_output(output, target)
        elif len(places := on_labels or range(len(found))) == 1:
            hits, counts = self._hits_in_call(call := found[places[0]])
            if _may_mask(call):
                slopes = self._slopes(output, target, places[0]) != 0
                counts &= slopes if call.function in THRESHOLDS else slopes.any(_class_axis(slopes))
            hits = hits[counts]
        else:
            raise self._refusal(f"calls {len(places)}")
        return int(hits.sum()), hits.numel()

    def score(self, parts: list[tuple[int, int]]) -> float:
        hits, count = map(sum, zip(*parts, strict=True))
        if not count:
            raise ValueError("No label of the validation data counts in the loss.")
        return hits / count

    def _has_margin(self, output: Any, labels: Any, found: list[Call], place: int) -> bool:
        """Whether the loss moves each label's own score before that call, as ArcFace does."""
        own, scores = _scores_in(output), found[place].arguments()["input"].detach().flatten()
        if not _are_classes(own, labels) or own.numel() != len(scores):
            return False
        if torch.equal(own.flatten(), scores):
            return False
        classes = torch.arange(own.shape[-1], device=labels.device)
        others = torch.where(torch.isin(labels, classes), (labels + 1) % len(classes), labels)
        moved = self._run(output, others)[1][place].arguments()["input"].flatten()
        if moved.shape != scores.shape or not (has_moved := moved != scores).any():
            return False
        is_label = (labels[..., None] == classes) | (others[..., None] == classes)
        return bool(is_label.flatten()[has_moved].all())

    def _run(self, output: Any, target: Any) -> tuple[Tensor, list[Call]]:
        calls: list[Call] = []
        with Tape(calls.append, CLASSIFYING):
            return self.loss_fn(*map_tensors(Tensor.clone, (output, target))), calls

    def _hits_in_output(self, output: Any, labels: Tensor) -> Tensor:
        """For a loss written by hand. It must pull each position towards its own label."""
        slopes = self._slopes(output, labels, None)
        counts = (slopes != 0).any(-1) & (labels >= 0)
        if not (slopes.argmin(-1) == labels)[counts].all():
            raise self._refusal("does not compare the output's classes with the labels as they are")
        return self._hits(_scores_in(output), labels)[counts]

    def _hits_in_call(self, call: Call) -> tuple[Tensor, Tensor]:
        """With a mask of the labels that are not `ignore_index`."""
        options = call.arguments()
        scores, target = options["input"].detach(), options["target"]
        if call.function in THRESHOLDS:
            self._check_classes(2)
            above, positive = THRESHOLDS[call.function]
            hits = (scores > above) == (target > positive)
            return hits, torch.ones_like(hits)
        labels = target.argmax(_class_axis(target)) if target.is_floating_point() else target
        hits = self._hits(scores.movedim(_class_axis(scores), -1), labels)
        return hits, labels != options.get("ignore_index", -100)

    @torch.enable_grad()
    def _slopes(self, output: Any, target: Any, place: int | None) -> Tensor:
        """The loss's gradient at undecided outputs, which is zero only where a label is masked.

        It is taken in the input of the classifying call at `place`, or else in the output.
        """
        loss, calls = self._run(output := map_tensors(_undecided, output), target)
        scores = _scores_in(output) if place is None else calls[place].arguments()["input"]
        return torch.autograd.grad(loss, scores, materialize_grads=True)[0]

    def _hits(self, scores: Tensor, labels: Tensor) -> Tensor:
        self._check_classes(scores.shape[-1])
        if (rank := RANKS[self.name]) == 1:
            return scores.argmax(-1) == labels
        return (scores.topk(rank).indices == labels[..., None]).any(-1)

    def _check_classes(self, classes: int) -> None:
        if classes <= RANKS[self.name]:
            raise ValueError(f'metric="{self.name}" is always 1 with {classes} classes.')

    def _refusal(self, found: str) -> ValueError:
        return ValueError(
            f'metric="{self.name}" needs a loss that calls just one of torch\'s losses for '
            f"classes on the labels, and this one {found}. Give a function of (output, target)."
        )


def _undecided(tensor: Tensor) -> Tensor:
    """A tensor of zeros and ones may be a mask that the model hands on, and keeps its values."""
    if not tensor.is_floating_point():
        return tensor
    is_mask = ((tensor == 0) | (tensor == 1)).all()
    return (tensor.clone() if is_mask else torch.full_like(tensor, UNDECIDED)).requires_grad_()


def _scores_in(output: Any) -> Any:
    return getattr(output, "logits", output)


def _class_axis(tensor: Tensor) -> int:
    return min(1, tensor.ndim - 1)


def _may_mask(call: Call) -> bool:
    options = call.arguments()
    return options.get("weight") is not None or options.get("reduction") == "none"


def _has_labels(call: Call) -> bool:
    return call.function not in THRESHOLDS and not call.argument(1, "target").is_floating_point()


def _are_classes(scores: Any, labels: Any) -> bool:
    """Whether these are whole labels, and a score for each class on the last axis."""
    if not (isinstance(scores, Tensor) and isinstance(labels, Tensor) and scores.ndim > 1):
        return False
    is_shaped = scores.shape[:-1] == labels.shape and scores.shape[-1] > 1
    return is_shaped and not labels.is_floating_point()
