"""torch's losses and their options, translated to row losses."""

from __future__ import annotations

import math
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from ...data.shards import Shard
from ..flat import wide_sum
from ..validation import BINARY_RULE, check_labels, check_targets
from .losses import Binary, Logistic, Poisson, RowLoss, Softmax, SoftSoftmax, Squared


def row_loss(
    function: Any,
    options: dict[str, Any],
    target: Tensor,
    row_weights: Tensor | None,
    weight: Tensor,
    shard: Shard,
) -> RowLoss:
    """The loss whose plain mean is `function(logits, target, **options)`, with weighted rows."""
    outputs, like = len(weight), weight.detach().new_ones(())
    scale = like if row_weights is None else row_weights.to(like)
    options = {k: v.to(like) if isinstance(v, Tensor) else v for k, v in options.items()}
    with shard.ranks.together():
        if function is not F.cross_entropy:
            columns = target.reshape(shard.length, outputs).to(like)
            loss, counted = _elementwise(function, options, columns, scale / outputs), scale
        elif target.is_floating_point():
            loss, counted = _soft_labels(options, target.to(like), scale), scale
        else:
            loss, counted = _hard_labels(options, target.to(like.device).long(), scale, outputs)
    (mass,) = shard.ranks.total(wide_sum(counted) * (1 if counted.ndim else shard.length))
    if not mass > 0:
        raise ValueError(
            "No row counts in the loss: every label is ignore_index or has the weight 0. "
            "Check the labels and the weights."
        )
    return loss.scaled(shard.total / mass)


def _hard_labels(
    options: dict[str, Any], labels: Tensor, scale: Tensor, classes: int
) -> tuple[RowLoss, Tensor]:
    """The loss, and each row's part in the divisor of torch's mean."""
    if check_labels(labels, classes, options["ignore_index"]):
        kept = labels != options["ignore_index"]
        labels, scale = labels * kept, scale * kept
    counted = scale if options["weight"] is None else scale * options["weight"][labels]
    if not options["label_smoothing"]:
        return Softmax(counted, labels), counted
    one_hot = scale.new_zeros(len(labels), classes).scatter_(1, labels[:, None], 1.0)
    return _soft_labels(options, one_hot, scale), counted


def _soft_labels(options: dict[str, Any], targets: Tensor, scale: Tensor) -> RowLoss:
    check_targets(targets, 0, math.inf, "class probabilities cannot be negative")
    smoothing = options["label_smoothing"]
    targets = targets * (1 - smoothing) + smoothing / targets.shape[1]
    if options["weight"] is not None:
        targets *= options["weight"]
    return SoftSoftmax(scale, targets.T.contiguous())


def _elementwise(function: Any, options: dict[str, Any], targets: Tensor, scale: Tensor) -> RowLoss:
    if function is F.mse_loss:
        check_targets(targets, -math.inf, math.inf, "")
        return Squared(scale, targets.T.contiguous())
    if function is F.poisson_nll_loss:
        check_targets(targets, 0, math.inf, "counts cannot be negative")
        constant = scale.new_zeros(())
        if options["full"]:
            stirling = targets * targets.log() - targets + (2 * math.pi * targets).log() / 2
            constant = torch.where(targets > 1, stirling, 0).sum(1)
        return Poisson(scale, targets.T.contiguous(), constant)

    check_targets(targets, 0, 1, BINARY_RULE)
    positive, negative = targets, 1 - targets
    if options["pos_weight"] is options["weight"] is None and not torch.dot(
        positive.flatten(), negative.flatten()
    ):
        return Binary(scale, negative.sub_(positive).T.contiguous())
    if options["pos_weight"] is not None:
        positive = positive * options["pos_weight"].flatten()
    if options["weight"] is not None:
        positive, negative = (part * options["weight"].flatten() for part in (positive, negative))
    return Logistic(scale, positive.T.contiguous(), negative.T.contiguous())
