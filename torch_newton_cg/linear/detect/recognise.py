"""Recognising a linear head and its loss, from the torch calls that the model makes."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from ...autograd.domain import value_or_nan
from ...data.batch import Batch, tensors_in
from ...data.shards import Ranks
from ...tracing.tape import METADATA, RESHAPES, Call, Tape
from ...tracing.task import Task
from ..families import FAMILIES


@dataclass(frozen=True)
class Reading:
    """One batch as the head and its loss saw it."""

    features: Tensor
    target: Tensor
    loss: Any  # A key of FAMILIES, or None for a custom loss.
    options: dict[str, Any]  # Of that function. A custom loss has only the `shape` of an output.
    direct: bool  # Whether features and target are the batch's own, at most reshaped.
    value: Tensor  # The loss, as the model itself has given it.


def find_head(task: Task, parameters: Sequence[Tensor]) -> nn.Linear | None:
    """The plain `nn.Linear` whose weight, and perhaps bias, are all that the model trains."""
    given = set(map(id, parameters))
    trained = {id(p) for p in task.model.parameters() if p.requires_grad}
    for module in task.model.modules():
        if type(module) is not nn.Linear or _has_hooks(module):
            continue
        own = {id(p) for p in module.parameters() if p.requires_grad}
        if id(module.weight) in given and own == given == trained:
            return module
    return None


def _has_hooks(module: nn.Module) -> bool:
    # torch has no public list of hooks, but a new hook's handle refers to the dict of them.
    for register in (module.register_forward_hook, module.register_forward_pre_hook):
        with register(lambda *_: None) as handle:
            if len(handle.hooks_dict_ref() or ()) > 1:
                return True
    return False


def read_batch(task: Task, head: nn.Linear, batch: Batch, first_row: int = 0) -> Reading | None:
    """Run the batch. None unless only `linear`, reshapes and the loss touch the parameters."""
    chain: list[Call] = []
    other_work = False
    # The batch's tensors and their reshapes. TorchScript makes tensors without any call showing.
    own = {id(tensor): tensor for tensor in tensors_in((batch.inputs, batch.target))}
    given = batch.map(Tensor.clone)  # As it is before the model can change it in place.

    def observe(call: Call) -> None:
        nonlocal other_work
        if call.name in METADATA:
            return
        if any(tensor.requires_grad for tensor in tensors_in((call.args, call.kwargs))):
            chain.append(call)
        elif _is_reshape(call) and id(call.args[0]) in own:
            own[id(call.result)] = call.result
        else:
            other_work = True

    with torch.enable_grad():
        with Tape(observe):
            output = task.output(batch)
        in_model, node, model_did_work = len(chain), getattr(output, "grad_fn", None), other_work
        target = batch.target.clone() if isinstance(batch.target, Tensor) else None
        loss = task.checked_loss(output, batch, observe, first_row)
    if not chain or not _is_layer(chain[0], head, batch.size):
        return None
    seen = chain[0].args[0]
    direct = len(batch.inputs) == 1 and id(seen) in own and _same(seen.detach(), given.inputs[0])
    features = seen.detach()
    if features.layout == torch.strided:
        features = features.reshape(batch.size, -1)

    if options := _known_loss(chain, head, loss, batch.size):
        target = options.pop("target")
        direct = direct and not other_work and id(target) in own and _same(target, given.target)
        return Reading(features, target, chain[-1].function, options, direct, loss.detach())

    last = chain[in_model - 1]
    is_output = (
        _only_reshapes(chain[:in_model], head) and last.result is output and last.node is node
    )
    if not is_output or target is None or not output.shape[:1] == target.shape[:1] == (batch.size,):
        return None
    if target.requires_grad or _uses_parameters(task, head, chain[in_model:], output, target):
        return None
    direct = direct and not model_did_work and _same(target, given.target)
    return Reading(
        features, target, None, {"shape": tuple(output.shape[1:])}, direct, loss.detach()
    )


def _known_loss(
    chain: list[Call], head: nn.Linear, loss: Tensor, rows: int
) -> dict[str, Any] | None:
    """The arguments of the last call, if that is the loss, and a family covers it."""
    *before, last = chain
    if not before or last.function not in FAMILIES or not _only_reshapes(before, head):
        return None
    if not (_takes(last, before[-1]) and last.result is loss and loss.grad_fn is last.node):
        return None
    options = last.arguments()
    logits, family = options.pop("input"), FAMILIES[last.function]
    covers = family.covers(options, logits, options["target"], rows, head.out_features)
    return options if covers and _is_plain_mean(options) else None


def _uses_parameters(
    task: Task, head: nn.Linear, calls: list[Call], output: Tensor, target: Tensor
) -> bool:
    """Whether the loss reaches the head by any other way than the output, as a penalty does."""
    trained = [p for p in head.parameters() if p.requires_grad]
    taken = {id(tensor) for call in calls for tensor in tensors_in((call.args, call.kwargs))}
    if taken & set(map(id, trained)):
        return True
    with torch.enable_grad():
        logits = torch.zeros_like(output) + output.detach().requires_grad_()
        loss = value_or_nan(lambda: task.loss_fn(logits, target.clone()), None, Ranks())
        if loss is None or not loss.requires_grad:
            return True
        return any(g is not None for g in torch.autograd.grad(loss, trained, allow_unused=True))


def _is_reshape(call: Call) -> bool:
    if call.name == "__getitem__":  # As in output[:, 0] or y[:, None].
        index = call.args[1] if isinstance(call.args[1], tuple) else call.args[1:]
        basic = all(isinstance(item, int | slice | type(None) | type(...)) for item in index)
        return basic and call.result.numel() == call.args[0].numel()
    return call.name in RESHAPES


def _is_layer(call: Call, head: nn.Linear, rows: int) -> bool:
    return (
        call.function is F.linear
        and not call.args[0].requires_grad
        and call.argument(1, "weight") is head.weight
        and call.argument(2, "bias") is head.bias
        and call.result.numel() == rows * head.out_features
        and call.args[0].shape[0] == rows
    )


def _only_reshapes(chain: list[Call], head: nn.Linear) -> bool:
    """Whether each call after the first reshapes the result of the one before."""
    return bool(chain) and all(
        _is_reshape(later) and later.result.dtype == head.weight.dtype and _takes(later, earlier)
        for earlier, later in itertools.pairwise(chain)
    )


def _takes(later: Call, earlier: Call) -> bool:
    """Whether the later call gets the earlier one's result, with no unseen work in between."""
    taken = later.argument(0, "input")
    return taken is earlier.result and taken.grad_fn is earlier.node


def _is_plain_mean(options: dict[str, Any]) -> bool:
    """Whether the loss is reduced to its mean, and only its logits are trained."""
    deprecated = any(options.get(name) is not None for name in ("size_average", "reduce"))
    trained = any(tensor.requires_grad for tensor in tensors_in(options))
    return options.get("reduction", "mean") == "mean" and not deprecated and not trained


def _same(seen: Tensor, given: Any) -> bool:
    if seen.layout != torch.strided:
        return isinstance(given, Tensor) and given.layout == seen.layout
    if not isinstance(given, Tensor) or seen.numel() != given.numel():
        return False
    return bool(torch.isclose(seen.flatten(), given.flatten().to(seen), 0, 0, True).all())
