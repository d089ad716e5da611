"""Recognising a linear head under a known loss, from the torch calls that the model makes."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from ..data.batch import Batch, tensors_in
from ..tracing.tape import METADATA, Call, Tape
from ..tracing.task import Task
from .families import FAMILIES

# Calls that only reshape or cast a tensor.
RESHAPES = frozenset(
    "view view_as reshape reshape_as flatten ravel squeeze unsqueeze contiguous "
    "to type_as float double long".split()
)


@dataclass(frozen=True)
class Reading:
    """One batch as the head and its loss saw it."""

    features: Tensor
    target: Tensor
    loss: Any  # The torch function, a key of FAMILIES.
    options: dict[str, Any]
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
            return module if _is_plain(task.loss_fn) else None
    return None


def _is_plain(loss_fn: Any) -> bool:
    if not isinstance(loss_fn, nn.Module):
        return True
    return type(loss_fn).__module__.startswith("torch.nn.") and not _has_hooks(loss_fn)


def _has_hooks(module: nn.Module) -> bool:
    # torch has no public list of hooks, but a new hook's handle refers to the dict of them.
    for register in (module.register_forward_hook, module.register_forward_pre_hook):
        with register(lambda *_: None) as handle:
            if len(handle.hooks_dict_ref() or ()) > 1:
                return True
    return False


def read_batch(task: Task, head: nn.Linear, batch: Batch, first_row: int = 0) -> Reading | None:
    """Run the batch. None unless only `linear`, reshapes and a known loss touch the parameters."""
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
        loss = task.checked_loss(output, batch, observe, first_row)
    if len(chain) < 2 or not _is_head(chain, head, loss, batch.size):
        return None

    options = chain[-1].arguments()
    logits, target = options.pop("input"), options.pop("target")
    if not _is_plain_mean(options, target):
        return None
    if not FAMILIES[chain[-1].function].covers(
        options, logits, target, batch.size, head.out_features
    ):
        return None
    features = chain[0].args[0].detach()
    direct = not other_work and len(batch.inputs) == 1
    direct = direct and id(chain[0].args[0]) in own and id(target) in own
    direct = direct and _same(features, given.inputs[0]) and _same(target, given.target)
    if features.layout == torch.strided:
        features = features.reshape(batch.size, -1)
    return Reading(features, target, chain[-1].function, options, direct, loss.detach())


def _is_reshape(call: Call) -> bool:
    if call.name == "__getitem__":  # As in output[:, 0] or y[:, None].
        index = call.args[1] if isinstance(call.args[1], tuple) else call.args[1:]
        basic = all(isinstance(item, int | slice | type(None) | type(...)) for item in index)
        return basic and call.result.numel() == call.args[0].numel()
    return call.name in RESHAPES


def _is_head(chain: list[Call], head: nn.Linear, loss: Tensor, rows: int) -> bool:
    first, *middle, last = chain
    return (
        first.function is F.linear
        and not first.args[0].requires_grad
        and first.argument(1, "weight") is head.weight
        and first.argument(2, "bias") is head.bias
        and first.result.numel() == rows * head.out_features
        and first.args[0].shape[0] == rows
        and all(_is_reshape(call) and call.result.dtype == head.weight.dtype for call in middle)
        and last.function in FAMILIES
        and last.result is loss
        and loss.grad_fn is last.node
        and all(_takes(later, earlier) for earlier, later in itertools.pairwise(chain))
    )


def _takes(later: Call, earlier: Call) -> bool:
    """Whether the later call gets the earlier one's result, with no unseen work in between."""
    taken = later.argument(0, "input")
    return taken is earlier.result and taken.grad_fn is earlier.node


def _is_plain_mean(options: dict[str, Any], target: Tensor) -> bool:
    """Whether the loss is reduced to its mean, and only its logits are trained."""
    deprecated = any(options.get(name) is not None for name in ("size_average", "reduce"))
    trained = any(tensor.requires_grad for tensor in tensors_in((target, options)))
    return options["reduction"] == "mean" and not deprecated and not trained


def _same(seen: Tensor, given: Any) -> bool:
    if seen.layout != torch.strided:
        return isinstance(given, Tensor) and given.layout == seen.layout
    if not isinstance(given, Tensor) or seen.numel() != given.numel():
        return False
    return bool(torch.isclose(seen.flatten(), given.flatten().to(seen), 0, 0, True).all())
