"""What follows a head's logits: a family called by name, one found by value, or a custom loss."""

from __future__ import annotations

import functools
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from ....autograd.domain import value_or_nan
from ....core.devices import converted
from ....data.batch import map_tensors, tensors_in
from ....data.shards import Ranks
from ....tracing.task import Task
from ...families import FAMILIES
from ...families.custom import UserLoss
from ..errors import NoHead
from ..model.logits import Logits, Search
from ..model.trace import name_of
from ..trials import noise
from .checks import examine
from .divisors import Divisors


@dataclass(frozen=True)
class Terms:
    """One batch's loss, as a function of its logits."""

    logits: Logits
    function: Any  # A key of FAMILIES, or None for a custom loss.
    options: dict[str, Any]  # The same for all batches.
    target: Any  # By row, or for a custom loss by sample.
    mean: Callable[[Tensor], Tensor]  # Our form of the loss, at logits (K, rows).
    counts: Tensor | None = None  # False for the rows that the loss ignores.
    has_own_target: bool = False  # Whether other batches' targets can be taken as they are.
    # Only for a custom loss: the model's output, from logits (rows, K).
    output: Callable[[Tensor], Any] | None = None
    calls: str = ""  # What `output` runs. It must be the same for all batches.
    # Only for a family that was found by value. See `by_value.py`.
    weights: Tensor | None = None
    divisors: Divisors = field(default_factory=lambda: Divisors({}))
    constant: float = 0.0
    samples: Tensor | None = None


Recogniser = Callable[[Task, Search, bool], Terms]
"""`(task, search, is_first_batch)`. It raises `NoHead` if the loss is not of its kind."""


def by_name(task: Task, search: Search, is_first: bool) -> Terms:
    """The loss is one call of a family's function, whose options we can read."""
    trace, like = search.trace, search.like
    call = trace.script.calls[-1]
    if call.result is not trace.loss or call.function not in FAMILIES:
        raise NoHead("the loss is no family")
    options, family = call.arguments(), FAMILIES[call.function]
    stand_in, given = options.pop("input"), options.pop("target")
    varies = any(id(tensor) in trace.shapes for tensor in tensors_in((options, given)))
    is_mean = options.get("reduction", "mean") == "mean"
    is_mean &= options.get("size_average") is options.get("reduce") is None
    if varies or not is_mean or not (logits := search.at(stand_in)):
        raise NoHead("the loss is no family")
    target = logits.as_rows(given) if given.shape == logits.shape else given.flatten()
    if len(target) != logits.count or not family.covers(options, target, logits.outputs):
        raise NoHead("the loss is no family")

    def mean(z: Tensor) -> Tensor:
        own = {k: v.to(like) if isinstance(v, Tensor) else v for k, v in options.items()}
        loss, counted = family.row_loss(own, target, like.new_ones(()), len(z))
        return loss.expand(z)[0].sum() / counted.expand(z.shape[1]).sum()

    if is_first:  # The function may take its classes, or a weight, along another axis.
        z = noise((logits.count, logits.outputs), like)
        value = trace.run(trace.loss, {id(stand_in): logits.from_rows(z).to(stand_in.dtype)})
        if differs(mean(z.T.contiguous()), value):
            raise NoHead("the loss is no family")
    has_labels = "ignore_index" in options and target.ndim == 1
    counts = target != options["ignore_index"] if has_labels else None
    is_own = id(given) in trace.untouched and not trace.works_in_loss
    is_own = is_own and is_same(given, trace.batch.target)
    return Terms(logits, call.function, options, target, mean, counts, is_own)


def custom(task: Task, search: Search, is_first: bool) -> Terms:
    """The loss is called as it is, so the logits are the last linear tensor of the model."""
    trace, size = search.trace, search.trace.batch.size
    logits = search.last_linear(trace.output, trace.in_model) or search.stacked()
    shapes = [tensor.shape[:1] for tensor in tensors_in(trace.target)]
    if not (logits and logits.shape and logits.shape[0] % size == 0 and set(shapes) == {(size,)}):
        raise NoHead("the loss is no family, and its tensors do not have the samples first")
    output, script = search.after(logits)
    constants = [tensor for tensor in script.tensors() if id(tensor) not in trace.shapes]
    user = UserLoss(output, task.loss_fn, trace.target, logits.count // size, search.like.dtype)
    samples = torch.arange(logits.count, device=search.like.device) // user.positions
    if is_first:
        _check_only_through_output(task, search, user, samples)
    options: dict[str, Any] = {"shape": logits.shape[1:]}
    options |= {"constants": constants} if constants else {}
    pairs = zip(tensors_in(trace.target), tensors_in(trace.batch.target), strict=True)
    is_own = not constants and all(is_same(seen, given) for seen, given in pairs)
    is_own &= task.offsets is None or logits.stand_in is trace.output
    mean = functools.partial(user.mean, samples=samples)
    return Terms(logits, None, options, trace.target, mean, None, is_own, output, script.outline())


def check_custom(task: Task, terms: Terms, size: int, z: Tensor) -> None:
    """On the first batch, before a backbone runs on all the others."""
    if terms.output:
        user = UserLoss(terms.output, task.loss_fn, terms.target, z.shape[1] // size, z.dtype)
        examine(task, user, size, z)


def _check_only_through_output(task: Task, search: Search, user: UserLoss, samples: Tensor) -> None:
    trace, parameters = search.trace, search.parameters
    names = {id(s): name_of(task, p) for s, p in zip(trace.parameters, parameters, strict=True)}
    names |= {
        id(applied.logits): names[id(trace.parameters[applied.parameter])] for applied in trace.maps
    }
    for call in trace.script.calls[trace.in_model :]:
        for tensor in tensors_in((call.args, call.kwargs)):
            if name := names.get(id(tensor)):
                raise NoHead(f"`{call.name.strip('_')}` uses {name} inside the loss")
    with torch.enable_grad():  # Scripted code makes no calls that we can see.
        z = noise((search.outputs, len(samples)), search.like).requires_grad_()
        loss = value_or_nan(lambda: user.mean(z, samples), None, Ranks())
        if loss is not None and loss.requires_grad:
            gradients = torch.autograd.grad(loss, parameters, allow_unused=True)
            if any(gradient is not None for gradient in gradients):
                raise NoHead("the loss uses the parameters, and not only the model's output")


def differs(found: Tensor, expected: Tensor) -> bool:
    """A well fitted row's loss has an absolute error in torch's formulas, not a relative one."""
    round_off = torch.finfo(found.dtype).eps ** 0.5 * (1 + abs(float(expected)))
    return abs(float(found) - float(expected)) > round_off


def is_same(seen: Tensor, given: Any) -> bool:
    """Whether a tensor still has the values that the data holds."""
    if not isinstance(given, Tensor) or (seen.layout, seen.numel()) != (
        given.layout,
        given.numel(),
    ):
        return False
    if seen.layout != torch.strided:
        return True
    seen, given = seen.detach().flatten(), converted(given.flatten(), seen)
    return torch.equal(seen, given) or bool(torch.isclose(seen, given, 0, 0, True).all())


def is_alike(a: Any, b: Any) -> bool:
    """For the options of two batches."""
    pairs = list(zip(tensors_in(a), tensors_in(b), strict=False))
    shapes = (map_tensors(lambda tensor: repr(tensor.shape), tree) for tree in (a, b))
    return next(shapes) == next(shapes) and all(torch.equal(*pair) for pair in pairs)
