"""Parameter groups, checked and read afresh at each step, since torch replaces and edits them."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor

from ..core.checks import check_non_negative

FOREIGN_OPTIONS = ("betas", "eps", "momentum", "amsgrad", "tol", "seed")


def check_last_group(groups: list[dict[str, Any]]) -> None:
    group = groups[-1]
    for name in FOREIGN_OPTIONS:
        if name in group:
            raise ValueError(f"A group sets {name}, but only weight_decay can be set for a group.")
    _shared_lr(groups)
    check_non_negative("weight_decay", group["weight_decay"])
    group["weight_decay"] = float(group["weight_decay"])
    for parameter in group["params"]:
        if parameter.requires_grad:
            _check_dtype(parameter)


def read_groups(groups: list[dict[str, Any]]) -> tuple[dict[Tensor, float], float]:
    """The weight decay of each parameter that is not frozen, and the longest step length."""
    decays: dict[Tensor, float] = {}
    for group in groups:
        check_non_negative("weight_decay", group["weight_decay"])
        for parameter in group["params"]:
            if parameter.requires_grad and parameter.numel():
                _check_dtype(parameter)
                decays[parameter] = float(group["weight_decay"])
    if not decays:
        raise ValueError("All parameters are frozen. Call requires_grad_() on those to be trained.")
    devices = {str(parameter.device) for parameter in decays}
    if len(devices) > 1:
        raise ValueError(f"The parameters are on {sorted(devices)}. Move them to one device.")
    return decays, _shared_lr(groups)


def _shared_lr(groups: list[dict[str, Any]]) -> float:
    lengths = sorted({float(group["lr"]) for group in groups})
    if len(lengths) > 1:
        raise ValueError(
            f"The groups have different values of lr, {lengths}. One line search moves all "
            "parameters along one Newton step, so they must share it."
        )
    check_non_negative("lr", lengths[0])
    return lengths[0]


def _check_dtype(parameter: Tensor) -> None:
    if parameter.dtype not in (torch.float32, torch.float64):
        raise TypeError(
            f"A parameter has dtype {parameter.dtype}, but the line search and CG need real "
            "numbers in float32 or float64. Call model.float(), and use autocast for speed."
        )


def device_of(groups: list[dict[str, Any]]) -> torch.device:
    return next((p.device for group in groups for p in group["params"]), torch.device("cpu"))
