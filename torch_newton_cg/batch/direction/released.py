"""A parameter's state in formats 4 to 6, rewritten in today's.

Its moments had a leading axis for the ranks that shared the parameter, each with bases of its own.
A side of up to 64 had a square basis. A longer one had 16 coordinates in front of the residual's.
"""

from __future__ import annotations

import math
from typing import Any

import torch
from torch import Tensor

from ..sharding import Sharding, is_sharded, local
from .displacement import folded
from .entries import MEANS, SQUARES, forget_own
from .layout import Layout

OLD_KEYS = {"momentum", "mean_square", "displacement", "used", "norm", "edited"}


def is_released(state: dict[str, Any]) -> bool:
    return "momentum" in state and "mean_square" in state and "exp_avg" not in state


def forget(state: dict[str, Any]) -> None:
    """Remove our entries, of any format."""
    for name in OLD_KEYS & state.keys() if is_released(state) else ():
        del state[name]
    forget_own(state)


def migrate(state: dict[str, Any], parameter: Tensor, layout: Layout, sharding: Sharding) -> None:
    """It may leave entries out. Those are then built anew, as the bases of a sharded matrix are."""
    old = {name: local(value) for name, value in state.items() if isinstance(value, Tensor)}
    is_own_part, weights = is_sharded(state["momentum"]), local(parameter)
    is_whole = not sharding.cuts and len(old.get("left", old.get("right", [0]))) == 1
    keeps_bases = is_whole and layout.is_rotated and old.keys() >= {"left", "right"}
    left, right = layout.ranks if keeps_bases else (0, 0)

    def placed(stack: Tensor) -> Tensor:
        shape = tuple((weights if is_own_part else parameter).shape)
        part = _unstacked(stack, shape, is_padded=is_own_part or len(stack) > 1)
        return sharding.wrapped(part, layout.shape) if is_own_part else part

    new: dict[str, Any] = {"step": state["step"], "numel": parameter.numel()}
    for names, key, power in ((MEANS, "momentum", 1), (SQUARES, "mean_square", 2)):
        x = _converted(old[key], old.get("right"), right, power)
        x = _converted(x.mT, old.get("left"), left, power).mT
        residual = x[:, left:, right:]
        new[names[0]] = placed(residual * old["used"] if "used" in old and power == 1 else residual)
        if keeps_bases:
            new[names[1]] = x[0, :left, right:].reshape(left, *layout.shape[1:])
            new[names[2]], new[names[3]] = x[0, left:, :right], x[0, :left, :right]
    for end in ("", "_sketch") if keeps_bases else ():
        new[f"left{end}"] = old[f"left{end}"][0, :, :left]
        new[f"right{end}"] = old[f"right{end}"][0].T[:right].reshape(right, *layout.shape[1:])
    if keeps_bases and "edited" in old:
        new["edits"] = torch.cat([old["norm"], old["edited"]])
    if "remainder" in old:
        new["remainder"] = placed(old["remainder"])
    if is_whole and (origin := _origin(old, weights.detach(), layout)) is not None:
        new["origin"] = folded(origin, layout)
    if is_whole and "scale" in old:
        new["scale"] = old["scale"].flatten()[0]
    forget(state)
    state.update(new)


def _converted(x: Tensor, basis: Tensor | None, rank: int, power: int) -> Tensor:
    """Keep the first `rank` coordinates of each row, and rotate the others into the residual."""
    if basis is None:
        return x
    size, count = basis.shape[1:]
    residual = x[..., rank:count] @ basis[..., rank:].mT ** power
    return torch.cat([x[..., :rank], residual if count == size else residual + x[..., count:]], 2)


def _unstacked(stack: Tensor, shape: tuple[int, ...], is_padded: bool) -> Tensor:
    """The ranks' matrices, joined and without the padding that made them equally large."""
    rows, columns = math.prod(shape[:1]), math.prod(shape[1:])
    matrix = stack.flatten(0, 1) if stack.shape[2] >= columns else torch.cat(list(stack), 1)
    found = (matrix[:rows, :columns] if is_padded else matrix).shape
    if found != (rows, columns):
        raise ValueError(
            f"The optimizer's state does not fit a parameter of shape {shape}. It was saved for "
            "another model. Start a new NewtonCG."
        )
    return matrix[:rows, :columns].reshape(shape)


def _origin(old: dict[str, Tensor], weights: Tensor, layout: Layout) -> Tensor | None:
    """Where the weights began, if the state tells."""
    origin = weights.to(old["momentum"].dtype, copy=True)
    if "origin" in old:
        return old["origin"].view_as(origin) if old["origin"].numel() == origin.numel() else None
    # Formats 4 and 5 held the displacement of evenly spaced rows.
    stride = min(max(origin.numel() // 2**13, 1), 16, layout.rows)
    sample = torch.atleast_1d(origin)[::stride]
    if sample.shape != old["displacement"].shape:
        return None
    sample.sub_(old["displacement"].to(sample), alpha=stride)
    return origin
