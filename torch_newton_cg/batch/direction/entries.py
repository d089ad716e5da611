"""The entries of `optimizer.state[p]`: their shapes and sharding, and their first values.

They are checked at each step, and nothing is kept beside them. So a program may move, replace, zero
or reindex them, as it may Adam's.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass
from operator import attrgetter, itemgetter
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..scalars import TINY
from ..sharding import Cut, Sharding, is_sharded, local
from .basis import first_vectors
from .displacement import folded
from .layout import Layout, layout_of, table_scale

# For each of `basis.Blocks`, the keys of its momentum and its mean square. The first are Adam's.
MEANS = ("exp_avg", "left_avg", "right_avg", "both_avg")
SQUARES = tuple(f"{name}_sq" for name in MEANS)
BASES = ("left", "left_sketch", "right", "right_sketch")
# The steps so far, and the weight's size. They stay on the CPU. A 0 in either is a fresh start.
COUNTS = ("step", "numel")
# Any other key is the user's, and is left alone.
OWN_KEYS = {
    *(*MEANS, *SQUARES, *BASES, *COUNTS),
    *("origin", "edits", "is_masked", "scale", "last_used", "remainder"),
}

States = dict[Tensor, dict[str, Any]]
_describe = attrgetter("nbytes", "dtype", "is_cpu")  # They are faster than shape and device.


class Entry(NamedTuple):
    shape: tuple[int, ...]
    axes: range  # Those that it has in common with the weight. It is sharded along them.


@dataclass(frozen=True)
class Schema:
    """The floating-point tensors in the state of one kind of parameter."""

    layout: Layout
    dtype: torch.dtype
    has_remainder: bool  # It is the last entry.
    entries: dict[str, Entry]  # In the order of `kernels/c/batch/job.h`.
    read: Callable[[dict[str, Any]], tuple[Tensor, ...]]
    device: torch.device
    shapes: list[torch.Size]  # Of this rank's parts.
    descriptions: list[tuple[Any, ...]]

    def matches(self, parts: tuple[Tensor, ...]) -> bool:
        first = parts[0]
        return (
            (type(first) is Tensor or not is_sharded(first))
            and first.shape == self.shapes[0]
            and first.device == self.device
            and all(map(Tensor.is_contiguous, parts))
            and list(map(_describe, parts)) == self.descriptions
        )


@functools.lru_cache(maxsize=4096)
def schema_of(
    shape: tuple[int, ...],
    dtype: torch.dtype,
    device: torch.device,
    is_sparse: bool,
    cuts: tuple[Cut, ...],
) -> Schema:
    layout, own_dtype = layout_of(shape, is_sparse), torch.promote_types(dtype, torch.float32)
    entries = _entries(layout, is_half=dtype != own_dtype)
    shapes = [
        Sharding(cuts).along(axes).part(torch.empty(shape, device="meta")).shape
        for shape, axes in entries.values()
    ]
    descriptions = [
        (s.numel() * own_dtype.itemsize, own_dtype, device.type == "cpu") for s in shapes
    ]
    return Schema(
        layout,
        own_dtype,
        dtype != own_dtype,
        entries,
        itemgetter(*entries),
        device,
        shapes,
        descriptions,
    )


def _entries(layout: Layout, is_half: bool) -> dict[str, Entry]:
    shape, (left, right) = layout.shape, layout.ranks
    like_weight, no_axes = Entry(shape, range(len(shape))), range(0)

    def for_rows(count: int) -> Entry:
        return Entry((layout.rows, count), range(1))

    def for_columns(count: int) -> Entry:
        return Entry((count, *shape[1:]), range(1, len(shape)))

    entries = {"exp_avg": like_weight, "exp_avg_sq": like_weight}
    entries["origin"] = like_weight if layout.folds == 1 else for_rows(layout.folded_width)
    if layout.is_table:
        entries |= {"scale": Entry((), no_axes), "last_used": for_rows(1)}
    if layout.is_rotated:
        entries |= dict.fromkeys(("left", "left_sketch"), for_rows(left))
        entries |= dict.fromkeys(("right", "right_sketch"), for_columns(right))
        entries |= dict.fromkeys(("left_avg", "left_avg_sq"), for_columns(left))
        entries |= dict.fromkeys(("right_avg", "right_avg_sq"), for_rows(right))
        entries |= dict.fromkeys(("both_avg", "both_avg_sq"), Entry((left, right), no_axes))
        entries["edits"] = Entry((2,), no_axes)  # The weights' norm, and how often it was changed.
    if is_half:
        entries["remainder"] = like_weight  # What half precision has rounded away.
    return entries


def first_parts(weights: Tensor, schema: Schema, sharding: Sharding, step: int) -> dict[str, Any]:
    """This rank's parts of a state that knows nothing of the past."""
    layout, weights = schema.layout, weights.detach().to(schema.dtype)
    parts = dict(zip(schema.entries, map(weights.new_zeros, schema.shapes), strict=True))
    for name in parts.keys() & SQUARES:
        parts[name].fill_(TINY)
    parts["origin"].copy_(folded(weights, layout, sharding))
    if layout.is_table:
        square = sharding.total(torch.linalg.vector_norm(weights).square())
        parts["scale"].copy_(table_scale((square / layout.size).sqrt()))
        parts["last_used"].fill_(step)
    if layout.is_rotated:
        left, right = map(first_vectors, layout.ranks, (layout.rows, layout.columns), [weights] * 2)
        for name, whole in (("left", left.T), ("right", right)):
            shape, axes = schema.entries[name]
            parts[name].copy_(sharding.along(axes).part(whole.view(shape)))
    return parts


def repair(state: dict[str, Any], parameter: Tensor, schema: Schema, sharding: Sharding) -> None:
    """Make the state match the schema. After a change of shape, only the moments are kept."""
    step, numel = (int(state.get(name, 0)) for name in COUNTS)
    step = step if numel and "exp_avg" in state else 0
    kept = {name: state[name] for name in schema.entries if step and name in state}
    fitting = {name: t for name, t in kept.items() if t.shape == schema.entries[name].shape}
    if "exp_avg" in kept and "exp_avg" not in fitting:
        raise ValueError(
            f"The optimizer's state for a parameter of shape {tuple(parameter.shape)} has shape "
            f"{tuple(kept['exp_avg'].shape)}. It was saved for another model. Start a new "
            "NewtonCG, or give exp_avg and exp_avg_sq the new shape."
        )
    if numel != parameter.numel() or len(fitting) < len(kept):
        fitting = {name: fitting[name] for name in fitting.keys() & {MEANS[0], SQUARES[0], "scale"}}

    parts = first_parts(local(parameter), schema, sharding, step)
    for name, (_, axes) in schema.entries.items():
        if name in fitting:
            parts[name].copy_(_own_part(fitting[name], sharding.along(axes)))
    for name in SQUARES[1:] if step and schema.layout.is_rotated else ():
        # New bases may come to hold all of the gradient. Less than that would give long steps.
        if name not in fitting:
            total = sharding.total(parts["exp_avg_sq"].sum())
            parts[name].add_(total / math.prod(schema.entries[name].shape))
    forget_own(state)
    for name, count in zip(COUNTS, (step, parameter.numel()), strict=True):
        state[name] = torch.tensor(count, dtype=torch.int64, device="cpu")
    if schema.layout.is_rotated:
        state["is_masked"] = True  # Until it is known that every entry has a gradient.
    for name, (shape, axes) in schema.entries.items():
        state[name] = sharding.along(axes).wrapped(parts[name], shape)


def _own_part(tensor: Tensor, wanted: Sharding) -> Tensor:
    found = Sharding.of(tensor)
    if found.cuts == wanted.cuts:
        return local(tensor)
    return wanted.part(found.whole(local(tensor), tuple(tensor.shape)))


def forget_own(state: dict[str, Any]) -> None:
    for name in OWN_KEYS & state.keys():
        del state[name]
