"""One parameter in one step, with its gradient and its checked state."""

from __future__ import annotations

from operator import itemgetter
from typing import Any

import torch
from torch import Tensor

from ..sharding import UNSHARDED, Sharding, is_sharded, local
from .displacement import folded
from .entries import COUNTS, MEANS, States, repair, schema_of
from .layout import layout_of
from .released import is_released, migrate

PLAIN = (Tensor, torch.nn.Parameter)
_counts = itemgetter(*COUNTS)


class Slot:
    """`weights`, `gradient` and `slot[key]` are this rank's parts. It may create the state."""

    __slots__ = ("gradient", "layout", "parts", "schema", "sharding", "state", "step", "weights")

    def __init__(self, parameter: Tensor, state: dict[str, Any], gradient: Any = None) -> None:
        self.state, self.weights, self.sharding = state, parameter, UNSHARDED
        if type(parameter) not in PLAIN and is_sharded(parameter):
            self.weights, self.sharding = local(parameter), Sharding.of(parameter)
        self.gradient: Tensor = gradient
        is_sparse = "last_used" in state or (gradient is not None and gradient.is_sparse)
        self.schema = schema_of(
            parameter.shape, parameter.dtype, self.weights.device, is_sparse, self.sharding.cuts
        )
        self.layout = self.schema.layout
        if not self._read(parameter):
            self._check_shard(parameter)
            if is_released(state):
                migrate(state, parameter, self.layout, self.sharding)
            repair(state, parameter, self.schema, self.sharding)
            self._read(parameter)

    def __getitem__(self, key: str) -> Tensor:
        return self.state[key] if self.sharding is UNSHARDED else local(self.state[key])

    def restart(self) -> None:
        """Drop the momentum, and measure the displacement from here."""
        for key in self.schema.entries.keys() & MEANS:
            self[key].zero_()
        self["origin"].copy_(folded(self.weights.to(self.schema.dtype), self.layout, self.sharding))

    def _read(self, parameter: Tensor) -> bool:
        """Whether the state can be used as it is."""
        try:
            parts, (step, numel) = self.schema.read(self.state), _counts(self.state)
            if not (step.dtype is torch.int64 and step.is_cpu and numel.is_cpu and not step.ndim):
                return False
        except (KeyError, AttributeError):
            return False
        self.parts = parts if self.sharding is UNSHARDED else tuple(map(local, parts))
        self.step: int = step.tolist() + 1  # The one that is to be taken.
        is_begun = self.step > 1 and numel.tolist() == parameter.numel()
        return is_begun and self.schema.matches(self.parts)

    def _check_shard(self, parameter: Any) -> None:
        if self.weights.shape != self.schema.shapes[0]:
            raise TypeError(
                f"A parameter of shape {tuple(parameter.shape)} has a shard of shape "
                f"{tuple(self.weights.shape)}, which does not follow from its placements "
                f"{parameter.placements}. NewtonCG takes the shards of FSDP2 and of tensor "
                "parallelism."
            )


def slots_of(group: dict[str, Any], states: States) -> list[Slot]:
    """For the parameters that have a gradient. It includes that of the L2 penalty."""
    slots = [
        Slot(p, states.setdefault(p, {}), _gradient(p, group))
        for p in group["params"]
        if p.grad is not None and p.numel()
    ]
    has_penalty = group["weight_decay"] and not group["decoupled_weight_decay"]
    if slots and (has_penalty or group["maximize"]):
        gradients: Any = [slot.gradient for slot in slots]
        if group["maximize"]:
            gradients = torch._foreach_neg(gradients)
        if has_penalty:
            weights = [slot.weights for slot in slots]
            gradients = torch._foreach_add(gradients, weights, alpha=group["weight_decay"])
        for slot, gradient in zip(slots, gradients, strict=True):
            slot.gradient = gradient.coalesce() if gradient.is_sparse else gradient.contiguous()
    return slots


def _gradient(parameter: Any, group: dict[str, Any]) -> Tensor:
    """This rank's part. It is contiguous, or else a table's sparse rows."""
    gradient = parameter.grad
    if gradient.shape != parameter.shape or gradient.device != parameter.device:
        raise ValueError(
            f"A parameter of shape {tuple(parameter.shape)} on {parameter.device} has a gradient "
            f"of shape {tuple(gradient.shape)} on {gradient.device}. After replacing a parameter's "
            "data, set its grad to None."
        )
    if type(gradient) is not Tensor and is_sharded(gradient):
        if gradient.placements != parameter.placements:  # Sequence parallelism leaves summands.
            gradient = gradient.redistribute(placements=parameter.placements)
        gradient = local(gradient).to_dense()
    if gradient.layout is torch.strided:
        is_plain = gradient.is_contiguous() and not gradient.is_neg()
        return gradient if is_plain else gradient.contiguous().resolve_neg()
    if _stays_sparse(parameter, group):
        return gradient.coalesce()
    return gradient.to_dense().contiguous()


def _stays_sparse(parameter: Any, group: dict[str, Any]) -> bool:
    """Weight decay moves every row."""
    has_rows = parameter.grad.is_sparse and parameter.grad.sparse_dim() == 1
    return has_rows and not group["weight_decay"] and layout_of(parameter.shape, True).is_table
