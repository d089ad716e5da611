"""Parameter groups, checked and read afresh at each step, since torch replaces and edits them."""

from __future__ import annotations

from collections.abc import Sequence
from numbers import Real
from typing import Any

import torch
from torch import Tensor

from ..batch.sharded import is_sharded
from ..core.checks import check_non_negative

BETAS = (0.9, 0.99)
# The options that released optimizers did not have, with their defaults.
BATCH_OPTIONS = {"betas": BETAS, "decoupled_weight_decay": False}
FOREIGN_OPTIONS = ("eps", "momentum", "amsgrad", "tol", "seed")


def check_group(group: dict[str, Any]) -> None:
    for name in FOREIGN_OPTIONS:
        if name in group:
            raise ValueError(
                f"A group sets {name}, but a group's options are lr, weight_decay, "
                "decoupled_weight_decay and betas."
            )
    check_options(group)
    group["weight_decay"] = float(group["weight_decay"])
    if any(p.requires_grad and p.is_complex() for p in group["params"]):
        raise TypeError(
            "A parameter is complex, but NewtonCG needs real numbers. Keep it as "
            "nn.Parameter(torch.view_as_real(z)), and use torch.view_as_complex in forward()."
        )


def check_options(group: dict[str, Any]) -> None:
    lr, betas = group["lr"], group["betas"]
    check_non_negative("lr", float(lr) if isinstance(lr, Tensor) else lr)
    check_non_negative("weight_decay", group["weight_decay"])
    is_pair = isinstance(betas, Sequence) and len(betas) == 2
    if not (is_pair and all(isinstance(b, Real | Tensor) and 0 <= float(b) < 1 for b in betas)):
        raise ValueError(f"betas must be two numbers, each 0 or more and below 1, not {betas!r}.")


def read_groups(groups: list[dict[str, Any]]) -> tuple[dict[Tensor, float], float]:
    """For Newton-CG: the weight decay of each parameter that may move, and the longest step."""
    for group in groups:
        check_options(group)
    longest = max(float(group["lr"]) for group in groups)
    decays: dict[Tensor, float] = {}
    for group in groups:
        if group["decoupled_weight_decay"] and group["weight_decay"]:
            raise ValueError(
                "Decoupled weight decay is no part of any objective, so Newton-CG cannot minimise "
                "it. Set decoupled_weight_decay=False, which makes weight_decay an L2 penalty."
            )
        for p in group["params"] if group["lr"] or not longest else ():
            if p.requires_grad and p.numel():
                _check_parameter(p)
                decays[p] = float(group["weight_decay"])
    if not decays:
        raise ValueError("All parameters are frozen. Call requires_grad_() on those to be trained.")
    devices = {str(p.device) for p in decays}
    if len(devices) > 1:
        raise ValueError(f"The parameters are on {sorted(devices)}. Move them to one device.")
    return decays, longest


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
