"""Parameter groups, checked and read afresh at each step, since torch replaces and edits them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import fields
from numbers import Real
from typing import Any

import torch
from torch import Tensor

from ..batch.sharding import is_sharded
from ..core.checks import check_non_negative, check_positive
from ..method.iteration import Method

BETAS = (0.9, 0.99)
# The options that the first release did not have, with their defaults.
BATCH_OPTIONS = {
    "betas": BETAS,
    "decoupled_weight_decay": False,
    "eps": 0.0,
    "maximize": False,
    "rate": None,
}
_NOT_ADAMS = "it is an option of SGD or RMSprop, and our momentum is set by betas"
_NOT_PER_GROUP = "it is an option of the constructor, and not of a group"
# Options that would be ignored, unless they are off. A group may hold any other key of the user's.
REFUSED = {
    "amsgrad": "the mean squares lie in bases that change, so their maximum has no meaning",
    "capturable": "the step branches on the host, so a CUDA graph cannot replay it",
    "differentiable": "the step works in place, and autograd cannot follow it",
    **dict.fromkeys(("momentum", "nesterov", "dampening", "centered"), _NOT_ADAMS),
    **dict.fromkeys(("tol", "seed", "max_passes", "batches"), _NOT_PER_GROUP),
    **dict.fromkeys((part.name for part in fields(Method)), _NOT_PER_GROUP),
}


def check_new_group(group: dict[str, Any], others: list[dict[str, Any]]) -> None:
    check_groups([*others[:1], group])
    group["weight_decay"] = float(group["weight_decay"])
    if any(p.requires_grad and p.is_complex() for p in group["params"]):
        raise TypeError(
            "A parameter is complex, but NewtonCG needs real numbers. Keep it as "
            "nn.Parameter(torch.view_as_real(z)), and use torch.view_as_complex in forward()."
        )


def check_groups(groups: list[dict[str, Any]]) -> None:
    for group in groups:
        _check_options(group)
        if group["rate"] != groups[0]["rate"]:
            raise ValueError(
                f"One group has rate={groups[0]['rate']!r} and another rate={group['rate']!r}, but "
                "all groups share one rate. Give it to the constructor, and each group its own lr."
            )


def check_honoured(options: dict[str, Any]) -> None:
    for name in options.keys() & REFUSED.keys():
        value, reason = options[name], REFUSED[name]
        if value or (value is not None and reason is _NOT_PER_GROUP):
            raise ValueError(
                f"NewtonCG cannot honour {name}={value!r} here: {reason}. Leave it out."
            )


def _check_options(group: dict[str, Any]) -> None:
    check_honoured(group)
    _check_rate(group["rate"])
    check_non_negative("eps", group["eps"])
    lr, betas = group["lr"], group["betas"]
    check_non_negative("lr", float(lr) if isinstance(lr, Tensor) else lr)
    check_non_negative("weight_decay", group["weight_decay"])
    is_pair = isinstance(betas, (tuple, Sequence)) and len(betas) == 2
    if not (
        is_pair and all(isinstance(b, (float, Real, Tensor)) and 0 <= float(b) < 1 for b in betas)
    ):
        raise ValueError(f"betas must be two numbers, each 0 or more and below 1, not {betas!r}.")


def _check_rate(rate: Any) -> None:
    if not isinstance(rate, tuple | list):
        return None if rate is None else check_positive("rate", rate)
    if not (
        len(rate) == 2 and all(isinstance(r, Real) for r in rate) and 0 <= rate[0] <= rate[1] > 0
    ):
        raise ValueError(f"rate must be a number above 0, or (lowest, highest), not {rate!r}.")


def needs_batch_step(groups: list[dict[str, Any]]) -> str | None:
    """Why Newton-CG cannot honour these groups, if it cannot."""
    if any(group["decoupled_weight_decay"] and group["weight_decay"] for group in groups):
        return (
            "Decoupled weight decay is no part of any objective, so Newton-CG cannot minimise "
            "it. Set decoupled_weight_decay=False, which makes weight_decay an L2 penalty."
        )
    if any(group["maximize"] for group in groups):
        return "Newton-CG only minimises. Leave out maximize, and change the objective's sign."
    if groups[0]["rate"] is not None:
        return "Newton-CG finds its step by a line search. Leave out rate; lr is its longest step."
    return None


def read_groups(groups: list[dict[str, Any]]) -> dict[Tensor, float]:
    """For Newton-CG: the weight decay of each parameter that may move."""
    check_groups(groups)
    if reason := needs_batch_step(groups):
        raise ValueError(reason)
    all_stay = not any(group["lr"] for group in groups)
    decays: dict[Tensor, float] = {}
    for group in groups:
        for p in group["params"] if group["lr"] or all_stay else ():
            if p.requires_grad and p.numel():
                _check_parameter(p)
                decays[p] = float(group["weight_decay"])
    if not decays:
        raise ValueError("All parameters are frozen. Call requires_grad_() on those to be trained.")
    devices = {str(p.device) for p in decays}
    if len(devices) > 1:
        raise ValueError(f"The parameters are on {sorted(devices)}. Move them to one device.")
    return decays


def _check_parameter(parameter: Tensor) -> None:
    if parameter.dtype not in (torch.float32, torch.float64):
        raise TypeError(
            f"A parameter has dtype {parameter.dtype}, but the line search and CG need float32 or "
            "float64. Call model.float(), and use autocast for speed."
        )
    if parameter.is_inference():
        raise ValueError(
            "A parameter was created under inference_mode, so autograd cannot differentiate it. "
            "Create the model outside that block."
        )
    if is_sharded(parameter):
        raise TypeError(
            "A parameter is sharded, but the line search and CG need all of it on each rank. Use "
            "DistributedDataParallel, or call backward() and step() on each batch."
        )


def device_of(groups: list[dict[str, Any]]) -> torch.device:
    return next((p.device for group in groups for p in group["params"]), torch.device("cpu"))
