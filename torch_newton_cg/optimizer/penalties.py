"""The penalties that a parameter group cannot hold: L1, those by feature, centres and bounds."""

from __future__ import annotations

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from numbers import Real
from typing import Any

import torch
from torch import Tensor

from ..core.checks import check_non_negative
from ..core.devices import converted, widened
from ..core.flat import FlatParameters
from ..data.arrays import as_tensors
from ..data.batch import checksum
from ..method.numerics.box import Box
from ..method.penalty import Penalty

Strength = float | Tensor
"""A penalty's factor: a number, or one for each feature or weight, in float64 on the CPU."""


def checked_strength(name: str, given: Any) -> Strength:
    if isinstance(given, Real | str | None):
        check_non_negative(name, given)
        return float(given)  # type: ignore[arg-type]
    values = as_tensors(list(given) if isinstance(given, tuple) else given)
    values = values.cpu().to(torch.float64, copy=True)
    for wrong in values[~(values.isfinite() & (values >= 0))][:1]:
        check_non_negative(f"Each entry of {name}", float(wrong))
    return values if values.ndim else float(values)


def mean_strength(strength: Strength) -> float:
    return float(torch.as_tensor(strength, dtype=torch.float64, device="cpu").mean())


def by_parameter(
    name: str, strength: Strength, penalised: Sequence[Tensor]
) -> dict[Tensor, Tensor]:
    """Empty if the penalty is zero."""
    if not isinstance(strength, Tensor):
        value = torch.tensor(strength, dtype=torch.float64, device="cpu")
        return dict.fromkeys(penalised, value) if strength else {}
    if len(penalised) != 1:
        raise ValueError(
            f"{name} has one entry for each feature, which needs a model with a single weight "
            "matrix, and no penalize_bias. Give one number."
        )
    (weight,) = penalised
    if strength.shape not in (weight.shape[-1:], weight.shape):
        raise ValueError(
            f"{name} must be a number, or hold one for each of the {weight.shape[-1]} features, "
            f"but has shape {tuple(strength.shape)}. They are taken to be the weight's last axis. "
            f"If they are not, give it the weight's shape, {tuple(weight.shape)}."
        )
    return {weight: strength} if strength.any() else {}


@dataclass(frozen=True)
class Penalties:
    """`l2` adds to the groups' weight decay."""

    l1: dict[Tensor, Tensor] = field(default_factory=dict)
    l2: dict[Tensor, Tensor] = field(default_factory=dict)
    centres: dict[Tensor, Tensor] = field(default_factory=dict)
    bounds: dict[Tensor, Box] = field(default_factory=dict)

    @functools.cached_property
    def key(self) -> list[float]:
        """Differs between penalties, and is empty if there are none."""
        parts = [float(checksum(list(part.values()))) for part in (self.l1, self.l2)]
        if self.centres or self.bounds:
            boxes = list(self.bounds.values())
            return [*parts, float(checksum(list(self.centres.values()))), float(checksum(boxes))]
        return parts if self.l1 or self.l2 else []

    def flat(
        self, parameters: FlatParameters, decays: Sequence[float], moves: Tensor | None = None
    ) -> Penalty:
        """With the groups' `decays`, one for each parameter."""
        l2 = parameters.spread(decays)
        l2 = l2 + _flat(self.l2, parameters, l2) if self.l2 else l2
        l1 = _flat(self.l1, parameters, widened(l2[:0])) if self.l1 else None
        # Above 0 where an entry cannot grow without bound.
        held = l2 if l1 is None else l2 + (l1 > 0).to(l2.device)
        pieces = parameters.split(held if moves is None else held + (moves == 0))
        ranges = [(piece.ndim, *piece.aminmax()) for piece in pieces if piece.numel()]
        covers = all(least > 0 for ndim, least, _ in ranges if ndim > 1)
        covers = covers and any(most > 0 for *_, most in ranges)
        centre = _flat(self.centres, parameters, l2) if self.centres else None
        box = None
        if self.bounds:
            lower = _flat({p: b.lower for p, b in self.bounds.items()}, parameters, l2, -math.inf)
            upper = _flat({p: b.upper for p, b in self.bounds.items()}, parameters, l2, math.inf)
            box = Box(lower, upper)
        return Penalty(l2 if moves is None else l2 * moves, l1, moves, covers, centre, box)


def _flat(
    values: dict[Tensor, Tensor], parameters: FlatParameters, like: Tensor, default: float = 0.0
) -> Tensor:
    missing = like.new_full((), default)
    return parameters.join(
        converted(values.get(p, missing), like).expand(p.shape) for p in parameters.tensors
    )
