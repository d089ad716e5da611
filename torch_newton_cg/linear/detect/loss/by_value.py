"""Recognising a family by its values, however the loss is written.

A family's slopes are `weight * (a(z) - target * b(z))`. So the user's slopes at two made-up logits
give each row's weight and target. Our form of the loss must then match theirs at random logits.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from ....autograd.domain import DOMAIN_ERRORS
from ....core.devices import converted, widened
from ....tracing.task import Task
from ...families import FAMILIES
from ...families.base import Options, RowLoss
from ...families.custom import widening_to
from ...families.tweedie import tweedie_loss
from ..errors import NoHead
from ..model.logits import Search
from ..trials import noise
from .divisors import divisors
from .terms import Recogniser, Terms

# The trial's logits reach so far that a clamp, or an epsilon under a logarithm, shows.
SPREAD, MATCH = 20.0, 1e-8
NO_FAMILY = "the loss is no family"

Slopes = Callable[[Tensor], Tensor]
Found = tuple[Any, dict[str, Any], Tensor, Tensor]
"""A key of FAMILIES, its options, the targets, and weights (rows, 1) or (rows, K)."""


@dataclass(frozen=True)
class Elementwise:
    function: Any
    options: dict[str, Any]
    a: Callable[[float], float]
    b: Callable[[float], float]
    logit: float  # Beside zero. There, one of the two terms is most of the slope.
    has_whole_targets: bool = False
    takes_masks: bool = False

    def __call__(self, slopes_at: Slopes, at_zero: Tensor) -> Found:
        a0, b0, a1, b1 = self.a(0), self.b(0), self.a(self.logit), self.b(self.logit)
        far = slopes_at(torch.full_like(at_zero, self.logit))
        scaled = at_zero * b1 - far * b0
        target = torch.where(scaled != 0, (at_zero * a1 - far * a0) / scaled, 1.0)
        if self.has_whole_targets:
            target = torch.where(
                (target - target.round()).abs() < MATCH / 100, target.round(), target
            )
        weights = scaled * (at_zero.shape[1] / (a0 * b1 - a1 * b0))
        if torch.allclose(weights, weights[:, :1], MATCH / 10, 0):
            weights = weights[:, :1]
        elif not self.takes_masks:
            raise NoHead(NO_FAMILY)
        return self.function, self.options, target, weights


def softmax(slopes_at: Slopes, at_zero: Tensor, has_labels: bool) -> Found:
    classes, half = at_zero.shape[1], torch.zeros_like(at_zero)
    if classes == 1:
        raise NoHead(NO_FAMILY)
    half[:, 0] = math.log(classes + 1)  # The first class then has `(1 + 1 / classes) / 2`.
    weights = (slopes_at(half)[:, :1] - at_zero[:, :1]) / (0.5 - 0.5 / classes)
    target = (1 / classes - at_zero / weights).nan_to_num_(0.0, 0.0, 0.0).clamp_(min=0)
    smoothing = round(classes * float(target.amin(1).max()), 10) if has_labels else 0.0
    options = {"weight": None, "ignore_index": -100, "label_smoothing": smoothing}
    return F.cross_entropy, options, target.argmax(1) if has_labels else target, weights


def _recognise(
    derive: Callable[[Slopes, Tensor], Found], task: Task, search: Search, is_first: bool
) -> Terms:
    trace = search.trace
    logits = None if trace.loss is None else search.last_linear(trace.loss, len(trace.script.calls))
    if logits is None:
        raise NoHead(NO_FAMILY)
    script = trace.script.part(trace.loss, {id(logits.stand_in)})

    def evaluate(z: Tensor) -> tuple[float, Tensor]:
        with torch.enable_grad():
            given = {
                id(logits.stand_in): logits.from_rows((z := z.detach().requires_grad_()).clone())
            }
            with widening_to(z):
                loss = script.run(given)
            return loss.item(), torch.autograd.grad(loss.sum(), z)[0]

    zeros = widened(search.like.new_zeros(())).expand(logits.count, logits.outputs).contiguous()
    try:
        value, at_zero = evaluate(zeros)
        found = derive(lambda z: evaluate(z)[1], at_zero)
        loss = weighted_loss(*found, logits.outputs)[0]
        function, options, target, weights = found
        trials = [noise(zeros.shape, zeros, SPREAD)]
        if function is F.mse_loss:  # Its relatives have their kinks near the targets.
            trials.append(target + trials[0] / SPREAD * (1 + target.abs()))
        seen = [(trial, *evaluate(trial)) for trial in trials]
    except DOMAIN_ERRORS as error:  # They include a target that is out of range.
        raise NoHead(NO_FAMILY) from error
    constant = value - float(loss.expand(zeros.T)[0].sum())
    constant = constant if abs(constant) > 1e-13 * abs(value) else 0.0

    def matches(trial: Tensor, expected_value: float, expected: Tensor) -> bool:
        values, slopes, _ = loss.expand(trial.T.contiguous())
        sizes = expected.abs().add_(at_zero.abs()).add_(weights)
        is_close = math.isclose(float(values.sum()) + constant, expected_value, rel_tol=1e-6)
        return is_close and bool(((slopes.T - expected).abs_() <= MATCH * sizes).all())

    is_match = (weights >= 0).all() and all(matches(*trial) for trial in seen)
    if not is_match or (constant and task.weights is not None):
        raise NoHead(NO_FAMILY)
    if (samples := search.samples(logits)) is None:
        raise NoHead(NO_FAMILY)

    def mean(z: Tensor) -> Tensor:
        return converted(loss.expand(widened(z))[0].sum() + constant, z)

    weights, size = converted(weights, search.like), trace.batch.size
    by_row = (weights != 0).expand(-1, logits.outputs).sum(1).to(weights)
    terms = weights.new_zeros(size).index_add_(0, samples, by_row)
    is_all = size == task.shard.total and task.weights is None
    return Terms(
        logits,
        function,
        options,
        converted(target, search.like) if target.is_floating_point() else target.to(samples.device),
        mean,
        counts=weights.any(1),
        weights=weights,
        divisors=divisors(task.loss_fn, search, terms, is_all),
        constant=constant,
        samples=samples,
    )


def weighted_loss(
    function: Any, options: Options, target: Tensor, weights: Tensor, outputs: int
) -> tuple[RowLoss, Tensor]:
    """Like `Family.row_loss`, with a weight for each row or for each label."""
    if weights.shape[1] == 1:
        return FAMILIES[function].row_loss(options, target, weights[:, 0].contiguous(), outputs)
    by_row = weights.mean(1)
    shares = (weights / by_row[:, None]).nan_to_num_(0.0)
    return FAMILIES[function].row_loss({**options, "weight": shares}, target, by_row, outputs)


def _sigmoid(z: float) -> float:
    return 1 / (1 + math.exp(-z))


_DERIVATIONS: list[Callable[[Slopes, Tensor], Found]] = [
    functools.partial(softmax, has_labels=True),
    functools.partial(softmax, has_labels=False),
    Elementwise(
        F.binary_cross_entropy_with_logits,
        {"weight": None, "pos_weight": None},
        _sigmoid,
        lambda z: 1,
        logit=2.0,
        has_whole_targets=True,
        takes_masks=True,
    ),
    Elementwise(F.mse_loss, {}, lambda z: 2 * z, lambda z: 2, logit=2.0**40, takes_masks=True),
    Elementwise(F.poisson_nll_loss, {"full": False}, math.exp, lambda z: 1, 30.0, True),
    Elementwise(tweedie_loss, {"power": 2.0}, lambda z: 1, lambda z: math.exp(-z), logit=-60.0),
]
BY_VALUE: list[Recogniser] = [functools.partial(_recognise, derive) for derive in _DERIVATIONS]
