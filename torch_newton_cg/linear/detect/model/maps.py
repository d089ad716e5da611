"""Calls that are a linear map of frozen inputs, with a trained tensor as their weight."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
import torch.nn.functional as F
from torch import Tensor

from ....autograd.domain import DOMAIN_ERRORS
from ....core.devices import product_eps
from ....data.batch import map_tensors, tensors_in
from ....tracing.tape import Call
from ..trials import is_near, noise

WITH_BIAS = (F.linear, F.conv1d, F.conv2d, F.conv3d)


@dataclass(frozen=True)
class Entries:
    """The nonzeros of sparse features. Those at the same place add up."""

    rows: Tensor
    columns: Tensor
    values: Tensor

    @classmethod
    def of(cls, matrix: Tensor) -> Entries:
        matrix = matrix.to_sparse_coo().coalesce()
        rows, columns = matrix.indices()
        return cls(rows, columns, matrix.values())


@dataclass(frozen=True)
class Axes:
    """Where a call has the outputs and the features. The defaults are those of `F.linear`."""

    is_transposed: bool = False  # Whether the weight is (d, K).
    features: int = -1  # In the input.
    outputs: int = -1  # In the result.

    def matrix(self, weight: Tensor) -> Tensor:
        """(K, d)."""
        if weight.ndim == 1:
            return weight[None]
        return weight.T if self.is_transposed else weight.flatten(1)


@dataclass(frozen=True)
class Map:
    """One call: `features @ weight'` at some positions, plus any bias."""

    weight: Tensor  # As the call has got it, which may be a view of the parameter.
    bias: Tensor | None
    inputs: Tensor  # As the call has got them.
    features: Tensor | Entries  # A row for each position.
    positions: tuple[int, ...]
    axes: Axes
    shape: tuple[int, ...]  # Of the result.

    @property
    def count(self) -> int:
        return math.prod(self.positions)

    def without_data(self) -> Map:
        empty = torch.empty(0, device="cpu")
        return replace(self, inputs=empty, features=empty)

    def result(self, logits: Tensor, bias: Tensor | None) -> Tensor:
        """A new tensor, as the call would return it for logits (positions, K) of any batch."""
        logits = logits.clone() if bias is None else logits + bias.flatten()
        result = logits.view(-1, *self.positions[1:], logits.shape[1])
        return result.movedim(-1, self.axes.outputs).contiguous().view(-1, *self.shape[1:])

    def logits_in(self, result: Tensor) -> Tensor:
        """The inverse of `result`."""
        shape = list(self.positions)
        shape.insert(len(shape) + 1 + self.axes.outputs, -1)
        return result.reshape(shape).movedim(self.axes.outputs, -1).reshape(self.count, -1)


def as_map(call: Call, is_trained: Callable[[Tensor], bool], known: Axes | None) -> Map | None:
    """`is_trained` holds for parameters and their views. `known` is what such a call had before."""
    if not isinstance(call.result, Tensor):
        return None
    if call.function in (F.embedding, F.embedding_bag) or call.name == "__getitem__":
        return _lookup(call, is_trained)
    bias = call.argument(2, "bias") if call.function in WITH_BIAS else None
    bias = call.args[0] if call.name == "addmm" else bias
    others = [tensor for tensor in tensors_in((call.args, call.kwargs)) if tensor is not bias]
    if len(others) != 2:
        return None
    inputs, weight = sorted(others, key=is_trained)
    if inputs.requires_grad or not (is_trained(weight) and weight.ndim and inputs.ndim):
        return None
    is_plain = call.function is F.linear and inputs is call.args[0]
    axes = Axes() if is_plain else known or _axes(call, inputs, weight, bias)
    if axes is None or not call.result.dtype == inputs.dtype == weight.dtype:
        return None
    if bias is not None and bias.numel() != len(axes.matrix(weight)):
        return None
    rows, positions = _rows(inputs.detach(), axes)
    return Map(weight, bias, inputs, rows, positions, axes, tuple(call.result.shape))


def _rows(inputs: Tensor, axes: Axes) -> tuple[Tensor, tuple[int, ...]]:
    if inputs.layout != torch.strided:
        return inputs, (len(inputs),)
    inputs = inputs.movedim(axes.features, -1)
    return inputs.reshape(inputs.shape[:-1].numel(), inputs.shape[-1]), tuple(inputs.shape[:-1])


def _axes(call: Call, inputs: Tensor, weight: Tensor, bias: Tensor | None) -> Axes | None:
    """Make the call again on made-up numbers, and look for the product that equals it."""
    trials = {id(t): noise(t.shape, t) for t in (weight, bias) if t is not None}
    if is_dense := inputs.layout == torch.strided:
        trials[id(inputs)] = inputs = noise(inputs.shape, inputs, seed=1)
    elif not Entries.of(inputs).values.any():  # On zeros, all products agree.
        ones = torch.eye(*inputs.shape, dtype=inputs.dtype, device=inputs.device)
        trials[id(inputs)] = inputs = ones.to_sparse(layout=inputs.layout)
    args, kwargs = map_tensors(lambda t: trials.get(id(t), t), (call.args, call.kwargs))
    try:
        with torch.no_grad():
            found = call.function(*args, **kwargs)
    except DOMAIN_ERRORS:
        return None
    in_inputs = range(-1, -1 - (inputs.ndim if is_dense else 1), -1)
    for is_transposed, axis in itertools.product(
        (False, True)[: 1 + (weight.ndim == 2)], in_inputs
    ):
        matrix = Axes(is_transposed).matrix(trials[id(weight)])
        outputs, width = matrix.shape
        if inputs.shape[axis] != width or inputs.numel() * outputs != found.numel() * width:
            continue
        if inputs.dtype != matrix.dtype or (bias is not None and bias.numel() != outputs):
            continue
        rows, positions = _rows(inputs, Axes(features=axis))
        logits = rows @ matrix.T + (0 if bias is None else trials[id(bias)].flatten())
        for place in range(-1, -1 - inputs.ndim, -1):
            expected = logits.view(*positions, outputs).movedim(-1, place).reshape(found.shape)
            if is_near(found, expected, product_eps(found) ** 0.5):
                return Axes(is_transposed, axis, place)
    return None


def _lookup(call: Call, is_trained: Callable[[Tensor], bool]) -> Map | None:
    """Rows of a table, alone or in bags, are a product with one-hot features."""
    is_indexing = call.name == "__getitem__"
    options = {"input": call.args[1], "weight": call.args[0]} if is_indexing else call.arguments()
    ids, table, given = options["input"], options["weight"], options.get("per_sample_weights")
    if not (isinstance(ids, Tensor) and ids.dtype in (torch.int32, torch.int64)):
        return None
    if not is_trained(table) or table.ndim > 2 or (given is not None and given.requires_grad):
        return None
    if options.get("max_norm") is not None or options.get("mode") == "max":
        return None
    columns, positions = ids.flatten().long() % len(table), tuple(ids.shape)
    rows = torch.arange(len(columns), device=ids.device)
    values = table.new_ones(len(columns)) if given is None else given.flatten().clone()
    if call.function is F.embedding_bag:
        starts, positions = options["offsets"], (len(call.result),)
        if ids.ndim == 2:
            rows = rows // ids.shape[1]
        else:
            rows = torch.searchsorted(starts[: len(call.result)].long(), rows, right=True) - 1
    if (padding := options.get("padding_idx")) is not None:
        if call.function is F.embedding and table[padding].any():
            return None
        is_kept = columns != padding % len(table)
        rows, columns, values = rows[is_kept], columns[is_kept], values[is_kept]
    if options.get("mode") == "mean":
        values = values / torch.bincount(rows)[rows]
    entries, shape = Entries(rows, columns, values), tuple(call.result.shape)
    return Map(table, None, ids, entries, positions, Axes(is_transposed=True), shape)
