"""All parameters that have a gradient in one step, over all groups, devices and ranks."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import torch

from .direction.choice import updaters_for
from .direction.entries import COUNTS, States
from .direction.protocol import Update
from .direction.released import forget
from .direction.slot import slots_of
from .rate.scale import Weight
from .scalars import TINY, Number, summed
from .sharding import UNSHARDED
from .team import Team


class Shared(NamedTuple):
    """The numbers that all groups share in one step. `Update` explains the others."""

    length: Number  # The step's length for each unit of a group's lr.
    decay_length: Number  # The same for decoupled weight decay.
    calm: Number  # From 1, for Nesterov's momentum, to 0 for the plain kind.
    scales_tables: bool
    measures: bool
    scale: Number
    floor: Number


class Parameters:
    """Its methods return totals over the team, so all ranks must call them."""

    def __init__(self, groups: list[dict[str, Any]], states: States, team: Team) -> None:
        self.states, self.team = states, team
        by_group = [(group, slots_of(group, states)) for group in groups]
        self.slots = [slot for _, slots in by_group for slot in slots]
        self.updaters = [(group, updaters_for(slots, team)) for group, slots in by_group if slots]

    def measure(self, with_slope: bool) -> tuple[Number, Number, int, bool]:
        """The gradient's norm and its product with the displacement, the number of weights that
        have a gradient, and whether any parameter at all has taken a step."""
        found = [own.measure(with_slope) for _, updaters in self.updaters for own in updaters]
        size = sum([slot.layout.size for slot in self.slots])
        has_past = any(slot.step > 1 for slot in self.slots)
        has_past = has_past or any(map(has_stepped, self.states.values()))
        square, slope, size, has_past = self.team.totals(
            *_summed(found), size * self.team.share(UNSHARDED), has_past
        )
        return square**0.5, slope, round(size), bool(has_past)

    def update(self, shared: Shared) -> tuple[Number, Number]:
        """If it measures, returns the momentum's squared norm and the descent at a length of 1."""
        found = []
        for group, updaters in self.updaters:
            lr, (beta1, beta2) = float(group["lr"]), map(float, group["betas"])
            decay = group["weight_decay"] if group["decoupled_weight_decay"] else 0.0
            update = Update(
                scale=shared.scale,
                beta1=beta1,
                beta2=beta2,
                lean=(1 - beta1**2) * shared.calm,
                floor=shared.floor + (float(group["eps"]) ** 2 + TINY),
                length=shared.length * lr,
                shrink=shared.decay_length * (lr * decay) if decay else None,
                scales_tables=shared.scales_tables,
                measures=shared.measures,
            )
            for updater in updaters:
                square, descent = updater.update(update)
                found.append((square, descent * lr))
        square, descent = self.team.totals(*_summed(found)) if shared.measures else (0.0, 0.0)
        return square, descent

    def restart(self) -> None:
        for slot in self.slots:
            slot.restart()

    def weights(self) -> list[Weight]:
        """It waits for the device."""
        squares = [
            slot.sharding.total(
                torch.linalg.vector_norm(slot.weights.to(slot.schema.dtype)).square()
            )
            for slot in self.slots
        ]
        values = torch.stack([s.to(squares[0]) for s in squares]).cpu().tolist() if squares else []
        own = [
            Weight(slot.layout, (value / slot.layout.size) ** 0.5 if value < math.inf else 0.0)
            for slot, value in zip(self.slots, values, strict=True)
        ]
        return self.team.joined(own)


def _summed(pairs: list[tuple[Number, Number]]) -> tuple[Number, Number]:
    if len(pairs) == 1:
        return pairs[0]
    return summed(first for first, _ in pairs), summed(second for _, second in pairs)


def has_stepped(state: dict[str, Any]) -> bool:
    return all(state.get(name, 1) for name in COUNTS) and "step" in state


def forget_all(states: States) -> None:
    """Remove our entries, and leave the user's."""
    for p, state in list(states.items()):
        forget(state)
        if not state:
            del states[p]
