"""From a task to the tuned oracle, with the agreement of all ranks."""

from __future__ import annotations

from collections.abc import Sequence

import torch.nn.functional as F
from torch import Tensor, nn

from ...core.devices import converted
from ...core.flat import FlatParameters
from ...tracing.task import Task
from ..families import FAMILIES
from ..families.base import Family, Options, RowLoss, mean_over_rows, with_offset
from ..families.custom import CustomLoss, Traits, UserLoss
from ..features.sparse import SparseFeatures
from ..head import Head
from ..oracle import LinearOracle
from .extract import Extract, extract_features
from .loss_checks import examine
from .recognise import find_head


def linear_oracle(task: Task, parameters: Sequence[Tensor]) -> LinearOracle | str:
    """The tuned oracle, or the reason why the model is not provably a linear head on every rank."""
    layer = find_head(task, parameters)
    if layer is None:
        return "the trained parameters are not just those of one plain nn.Linear with no hooks"
    ranks, outputs = task.shard.ranks, layer.out_features
    with ranks.together():
        extract = extract_features(task, layer)
    if not all(ranks.gather(extract is not None)) or extract is None:
        return "the layer is not followed only by reshapes and a loss that acts row by row"
    # A rank with no rows has not called the loss, so it gets the details from another rank.
    first = extract.first
    mine = first and (first.loss, first.options, first.target[:0].cpu(), extract.features.sparse)
    function, options, no_targets, sparse = next(filter(None, ranks.gather(mine)))
    features, target = extract.features, extract.target
    if first is None:
        empty = layer.weight.new_zeros(0, layer.in_features)
        target = no_targets
        features = SparseFeatures(empty.to_sparse_csr(), empty) if sparse else features

    if function and target.is_cpu:  # The kernels take no subclass.
        target = target.as_subclass(Tensor)
    family = FAMILIES[function] if function else _custom_family(task, layer, extract, options)
    if family is None:
        return "the loss couples rows or many outputs, is random, or has no second derivative"
    one = layer.weight.detach().new_ones(())
    weights = one if task.weights is None else converted(task.weights, one)
    loss, mass = mean_over_rows(family, options, target, weights, outputs, task.shard)
    with ranks.together():
        loss = with_offset(loss, task.offsets, outputs)
    trained = [p for p in layer.parameters() if p.requires_grad]
    head = Head(features, loss, layer.weight, layer.bias, len(trained) == 2, task.shard)
    evidence = [function.__name__ if function else "custom", repr(options), target]
    is_random = bool(ranks.max(extract.is_random))
    return LinearOracle(head, FlatParameters(trained), task.fingerprint(evidence), is_random, mass)


def _custom_family(
    task: Task, layer: nn.Linear, extract: Extract, options: Options
) -> Family | None:
    like, first, found = layer.weight.detach(), extract.first, []
    user = UserLoss(task.loss_fn, options["shape"], like.dtype)
    with task.shard.ranks.together():
        if first is not None:
            logits = F.linear(first.features, layer.weight, layer.bias).T
            found.append(examine(task, user, extract.target.to(like.device), logits))
    found = [traits for own in task.shard.ranks.gather(found) for traits in own]
    if not all(found):
        return None
    traits = Traits.of_all(list(filter(None, found)))

    def row_loss(_: Options, target: Tensor, weights: Tensor, __: int) -> tuple[RowLoss, Tensor]:
        targets = target.to(like.device).movedim(0, -1)
        return CustomLoss(weights, targets, user, traits, traits.shift_invariant), weights

    return Family(function=task.loss_fn, row_loss=row_loss)
