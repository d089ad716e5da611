"""Where each trained parameter lies in a head's weight matrix and bias."""

from __future__ import annotations

import itertools
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from ....core.flat import FlatParameters
from ....tracing.task import Task
from ..errors import NoHead
from .trace import Applied, Trace, name_of


@dataclass(frozen=True)
class Layout:
    """Parameters are known by their places among the trained ones.

    Several weights are either stacked, as heads on the same features are, or else side by side,
    as tables whose results are added.
    """

    weights: dict[int, tuple[int, int]]  # Each one's outputs and columns.
    is_stacked: bool
    biases: list[list[int]]  # Each list together has one entry for each output.

    @classmethod
    def of(cls, task: Task, parameters: Sequence[Tensor], trace: Trace) -> Layout:
        weights = {a.parameter: a.map.axes.matrix(a.map.weight).shape for a in trace.maps}
        shapes = {place: (outputs, width) for place, (outputs, width) in weights.items()}
        is_stacked = 1 < len(weights) == len(trace.maps) and share_features(trace.maps)
        others = [place for place in range(len(parameters)) if place not in weights]
        sizes, outputs = [parameters[k].numel() for k in others], [k for k, _ in weights.values()]
        if is_stacked and others:
            own = [id(a.map.bias) for a in trace.maps]
            others.sort(key=lambda k: [*own, id(parameters[k])].index(id(parameters[k])))
            if [parameters[place].numel() for place in others] != outputs:
                raise NoHead("some of its heads have a trained bias, and some do not")
            return cls(shapes, True, [others])
        if not is_stacked and len(set(outputs)) > 1:
            raise NoHead("its trained layers differ both in their inputs and in their outputs")
        for place in (k for k, size in zip(others, sizes, strict=True) if size != outputs[0]):
            name = name_of(task, parameters[place])
            raise NoHead(f"{name} is neither the weight of a linear map nor its bias")
        return cls(shapes, is_stacked, [[place] for place in others])

    @property
    def outputs(self) -> int:
        counts = [outputs for outputs, _ in self.weights.values()]
        return sum(counts) if self.is_stacked else counts[0]

    @property
    def width(self) -> int:
        counts = [width for _, width in self.weights.values()]
        return counts[0] if self.is_stacked else sum(counts)

    def first_column(self, parameter: int) -> int:
        earlier = itertools.takewhile(lambda place: place != parameter, self.weights)
        return 0 if self.is_stacked else sum(self.weights[place][1] for place in earlier)

    def sources(self, trace: Trace) -> list[Applied]:
        """The maps whose positions the head's logits have, in order."""
        return trace.maps[:1] if self.is_stacked else trace.maps

    def given(
        self, trace: Trace, parameters: Sequence[Tensor], logits: Tensor, biases: Tensor
    ) -> dict[int, Tensor]:
        """The script's inputs, from logits (positions, K) and a row for each of the biases."""
        if self.is_stacked:
            pieces = logits.split([applied.outputs for applied in trace.maps], 1)
        else:
            pieces = logits.split([applied.map.count for applied in trace.maps])
        given = {id(a.logits): piece for a, piece in zip(trace.maps, pieces, strict=True)}
        for places, bias in zip(self.biases, biases, strict=True):
            pieces = bias.split([parameters[place].numel() for place in places])
            for place, piece in zip(places, pieces, strict=True):
                given[id(trace.parameters[place])] = piece.view(parameters[place].shape)
        return given

    def joined(
        self, trace: Trace, values: Sequence[Tensor], has_bias: bool
    ) -> tuple[Tensor, Tensor | None]:
        """The head's weight and bias, from a tensor for each parameter.

        With `has_bias` the first of the biases is the head's. Each other one is a last column.
        """
        given = dict(zip(map(id, trace.parameters), values, strict=True))
        matrices: dict[int, Tensor] = {}
        for applied in trace.maps:
            matrix = applied.map.axes.matrix(trace.run(applied.weight, given))
            first = matrices.setdefault(applied.parameter, matrix)
            if first.shape != matrix.shape or first.stride() != matrix.stride():
                raise NoHead("it uses one weight in two layouts")
        biases = [torch.cat([values[k].flatten() for k in places]) for places in self.biases]
        parts = list(matrices.values())
        weight = parts[0] if len(parts) == 1 else torch.cat(parts, 0 if self.is_stacked else 1)
        columns = [bias[:, None] for bias in biases[has_bias:]]
        return torch.cat([weight, *columns], 1) if columns else weight, biases[
            0
        ] if has_bias else None

    def flat(self, trace: Trace, parameters: Sequence[Tensor], has_bias: bool) -> Arrangement:
        places = [*self.weights, *itertools.chain(*self.biases)]
        is_plain = (
            (self.is_stacked or len(self.weights) == 1)
            and len(self.biases) == has_bias
            and all(_is_as_stored(a, parameters[a.parameter]) for a in trace.maps)
        )
        if is_plain:
            return Arrangement(places, None)
        sizes = [parameters[place].numel() for place in places]
        numbers = dict(
            zip(places, torch.arange(sum(sizes), device="cpu").split(sizes), strict=True)
        )
        values = [numbers[k].view(p.shape).double() for k, p in enumerate(parameters)]
        weight, bias = self.joined(trace, values, has_bias)
        order = torch.cat([part.flatten() for part in (weight, bias) if part is not None])
        return Arrangement(places, order.long().cpu())


def _is_as_stored(applied: Applied, parameter: Tensor) -> bool:
    is_turned = applied.map.axes.is_transposed and min(parameter.shape) > 1
    return applied.map.weight is parameter and not is_turned


def share_features(maps: list[Applied]) -> bool:
    first, *others = (applied.map.features for applied in maps)
    return all(
        isinstance(first, Tensor)
        and isinstance(other, Tensor)
        and first.layout == other.layout == torch.strided
        and torch.equal(first, other)
        for other in others
    )


@dataclass(frozen=True)
class Arrangement:
    """The head's flat vector is the parameters at `places`, joined, and then taken in `order`."""

    places: list[int]
    order: Tensor | None

    def of(self, parameters: Sequence[Tensor]) -> FlatParameters:
        tensors = [parameters[place] for place in self.places]
        return FlatParameters(tensors) if self.order is None else Reordered(tensors, self.order)


class Reordered(FlatParameters):
    def __init__(self, tensors: Sequence[Tensor], order: Tensor) -> None:
        super().__init__(tensors)
        self.order = order.to(tensors[0].device)

    def split(self, vector: Tensor) -> list[Tensor]:
        return super().split(torch.empty_like(vector).index_copy_(0, self.order, vector))

    def join(self, pieces: Iterable[Tensor | None]) -> Tensor:
        vector = super().join(pieces)
        return vector[self.order.to(vector.device)]

    def stored_at(self, entries: list[int]) -> list[int]:
        return self.order[entries].tolist()
