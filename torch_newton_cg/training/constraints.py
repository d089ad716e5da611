"""The arguments `bounds` and `toward`, checked and matched to the parameters."""

from __future__ import annotations

import math
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from ..data.arrays import as_tensors
from ..linear.families.softmax import Softmax
from ..linear.head import Head
from ..method.numerics.box import Box
from ..method.penalty import Penalty
from ..optimizer.wrappers import unwrapped
from .explanation import listed


def checked_bounds(given: Any, model: nn.Module, penalised: Sequence[Tensor]) -> dict[Tensor, Box]:
    """Each box has its parameter's shape and dtype, so a weight can lie exactly on a bound."""
    if given is None:
        return {}
    if not isinstance(given, Mapping):
        given = dict.fromkeys(_covered_by_pair(model, penalised), given)
    named = _by_name(model)
    boxes: dict[Tensor, Box] = {}
    for name, pair in given.items():
        if name not in named or not named[name].requires_grad:
            raise _unknown("bounds", name, model)
        box = _box(name, pair, named[name])
        other = boxes.setdefault(named[name], box)
        if not (torch.equal(box.lower, other.lower) and torch.equal(box.upper, other.upper)):
            raise ValueError(f"{name} has other bounds under another name. Give them only once.")
    return {parameter: box for parameter, box in boxes.items() if box.is_bounded.any()}


def _covered_by_pair(model: nn.Module, penalised: Sequence[Tensor]) -> list[str]:
    remedy = "Give a dict by parameter name, or pass penalize_bias=True."
    if not penalised:
        raise ValueError(
            "A pair of bounds covers the matrices, and this model trains only vectors and "
            f"scalars. {remedy}"
        )
    covered = set(map(id, penalised))
    trained = {name: p for name, p in model.named_parameters() if p.requires_grad}
    free = [name for name, p in trained.items() if id(p) not in covered and p.numel() > 1]
    if vectors := [name for name in free if "bias" not in name]:
        warnings.warn(
            f"A pair of bounds covers the matrices, and leaves {listed(vectors)} free. {remedy}",
            stacklevel=5,
        )
    return [name for name, p in trained.items() if id(p) in covered]


def _box(name: str, pair: Any, parameter: Tensor) -> Box:
    if not (isinstance(pair, tuple | list) and len(pair) == 2):
        raise ValueError(
            f"The bounds of {name} must be a pair (lower, upper) of numbers, tensors or None, but "
            f"are {pair!r}."
        )
    lower, upper = (
        _shaped(f"The {side} bound of {name}", none if bound is None else bound, parameter)
        for side, bound, none in zip(("lower", "upper"), pair, (-math.inf, math.inf), strict=True)
    )
    is_sound = (lower <= upper) & (lower < math.inf) & (upper > -math.inf)
    if not is_sound.all():
        place = tuple((~is_sound).nonzero()[0].tolist())
        raise ValueError(
            f"The bounds of {name} are crossed, or allow no number: at entry {list(place)} the "
            f"lower is {lower[place]:g} and the upper {upper[place]:g}. For no bound use None, or "
            "within a tensor an infinity."
        )
    return Box(lower, upper)


def checked_centres(
    given: Any, model: nn.Module, penalised: Sequence[Tensor]
) -> dict[Tensor, Tensor]:
    """A whole `state_dict` will do: entries for what the penalty does not cover are passed over."""
    if given is None:
        return {}
    if not isinstance(given, Mapping):
        raise TypeError(
            f"toward must be a dict by parameter name, such as a state_dict(), not a "
            f"{type(given).__name__}."
        )
    named, covered, centres = _by_name(model), set(map(id, penalised)), {}
    known = {*model.state_dict(), *unwrapped(model).state_dict()}
    for name, centre in given.items():
        if name not in known:
            raise _unknown("toward", name, model)
        if id(parameter := named.get(name)) in covered:
            assert parameter is not None
            centres[parameter] = _shaped(f"toward[{name!r}]", centre, parameter)
            if not centres[parameter].isfinite().all():
                raise ValueError(f"toward[{name!r}] holds a NaN or an infinity.")
    if not centres:
        raise ValueError(
            "toward names no parameter that weight_decay covers. That is the trained matrices, and "
            "with penalize_bias=True the other trained parameters too."
        )
    for table in model.modules():  # The loss has no gradient in a padding row, so that must stay.
        row = table.padding_idx if isinstance(table, nn.Embedding) else None
        if row is not None and isinstance(weight := table.weight, Tensor) and weight in centres:
            centres[weight] = centres[weight].clone()  # It may be broadcast.
            centres[weight][row] = weight.detach()[row].cpu()
    return centres


def warn_of_lost_classes(head: Head, penalty: Penalty) -> None:
    """A centre is meant to keep what the head knows, but it cannot hold a free bias."""
    loss = head.loss
    if penalty.centre is None or not (head.trains_bias and isinstance(loss, Softmax)):
        return
    masses = head.like.new_zeros(head.outputs)
    masses.index_add_(0, loss.labels, loss.scale.expand(len(loss.labels)))
    is_lost = (head.ranks.sum(masses) == 0) & head.as_matrix(penalty.free)[:, -1]
    if is_lost.any():
        classes = listed([str(k) for k in is_lost.nonzero()[:, 0].tolist()])
        warnings.warn(
            f"The head no longer predicts these classes, which have no rows: {classes}. toward "
            "holds their weights, but not their biases. Fit with penalize_bias=True, or freeze "
            "the bias.",
            stacklevel=4,
        )


def _by_name(model: nn.Module) -> dict[str, Tensor]:
    """With or without the prefixes of its wrappers."""
    modules = unwrapped(model), model
    return {name: p for m in modules for name, p in m.named_parameters(remove_duplicate=False)}


def _shaped(label: str, given: Any, parameter: Tensor) -> Tensor:
    """A copy, since the user's tensor may be the parameter itself."""
    if isinstance(given, int | float):
        given = torch.tensor(given, dtype=torch.float64, device="cpu")
    try:
        values = as_tensors(list(given) if isinstance(given, tuple) else given).detach()
    except (AttributeError, TypeError, ValueError) as error:
        raise TypeError(f"{label} must be a number or a tensor, but is {given!r}.") from error
    values = values.cpu().to(parameter.dtype, copy=True)
    try:
        return values.expand(parameter.shape)
    except RuntimeError:
        raise ValueError(
            f"{label} has shape {tuple(values.shape)}, which does not broadcast to the "
            f"parameter's shape, {tuple(parameter.shape)}."
        ) from None


def _unknown(argument: str, name: Any, model: nn.Module) -> ValueError:
    trained = [name for name, p in model.named_parameters() if p.requires_grad]
    return ValueError(
        f"{argument} names {name!r}, which is no trained parameter of the model. Those are "
        f"{listed(trained)}."
    )
