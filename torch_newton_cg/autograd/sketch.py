"""Cheap random estimates of the curvature: Kronecker factors for layers, a diagonal for the rest.

Draw noise whose covariance is the loss's Hessian in the model's outputs, and backpropagate it. The
result has the Gauss-Newton matrix as its covariance. This needs a loss that "splits" into a model
and known convex terms. Any other loss uses its gradient instead, divided by the square root of the
loss to give it the same units.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import torch
from numpy.random import Generator
from torch import Tensor

from ..core.flat import FlatParameters
from ..data.shards import Ranks
from .graph import Graph, vector_jacobian

# A side of a layer wider than this gets a diagonal factor.
MAX_FACTOR_WIDTH = 2048


@dataclass(frozen=True)
class Factors:
    """A layer's curvature as `outputs (x) inputs`, each a matrix or only its diagonal."""

    weight: int
    bias: int | None
    inputs: Tensor
    outputs: Tensor


@dataclass(frozen=True)
class Sketch:
    layers: list[Factors]
    diagonal: Tensor  # For all parameters, those of layers included.
    splits: bool  # Whether the loss splits into a model and known convex terms.


def sketch(
    graphs: Iterable[tuple[float, Graph]],
    parameters: FlatParameters,
    ranks: Ranks,
    rng: Generator,
    probes: int,
    factors: bool,
) -> Sketch:
    """Without `factors`, layers get diagonal factors only."""
    generator = torch.Generator().manual_seed(int(rng.integers(2**62)) + ranks.rank)
    width = MAX_FACTOR_WIDTH if factors else 0
    sums: dict[tuple[int, int | None], list[Tensor]] = {}
    squares, splits = parameters.spread([0.0] * len(parameters.tensors)), False
    for share, graph in graphs:
        if graph.opaque:
            continue
        splits = splits or bool(graph.terms)
        draws = [
            _backpropagate_noise(graph, generator) for _ in range(probes if graph.terms else 1)
        ]
        count = len(parameters.tensors)
        for draw in draws:
            squares.add_(parameters.join(draw[:count]).square(), alpha=share / len(draws))
        for place, layer in enumerate(graph.layers, start=count):
            slopes = [layer.slopes(slope) for draw in draws if (slope := draw[place]) is not None]
            if not slopes:
                continue
            inputs = layer.inputs()
            calls = sum(other.weight == layer.weight for other in graph.layers)
            terms = [
                _gram(inputs, width) * (share / calls / max(len(inputs), 1)),
                _gram(torch.cat(slopes), width) * (share / len(draws)),
            ]
            held = sums.setdefault((layer.weight, layer.bias), terms)
            if held is not terms:
                held[:] = held[0] + terms[0], held[1] + terms[1]

    layers = _over_ranks(sums, parameters, ranks, width)
    pieces = parameters.split(ranks.sum(squares))
    for factored in layers:  # Far less noisy than the squares of a few draws.
        diagonal = torch.outer(diagonal_of(factored.outputs), diagonal_of(factored.inputs))
        weight = pieces[factored.weight]
        pieces[factored.weight] = diagonal[:, : weight[0].numel()].reshape(weight.shape)
        if factored.bias is not None:
            pieces[factored.bias] = diagonal[:, -1]
    return Sketch(layers, parameters.join(pieces), bool(ranks.max(splits)))


def _backpropagate_noise(graph: Graph, generator: torch.Generator) -> Sequence[Tensor | None]:
    """Backpropagate one draw of noise. Return its gradients at parameters, then layer outputs."""
    targets = [*graph.parameters.tensors, *(layer.output for layer in graph.layers)]
    if not graph.terms:
        size = graph.loss.detach().abs()
        return vector_jacobian([graph.loss], [torch.where(size > 0, size.rsqrt(), 0)], targets)
    bits = (torch.randint(2, t.inner.shape, generator=generator, device="cpu") for t in graph.terms)
    signs = (2 * bit - 1 for bit in bits)
    noise = [t.root_times(sign.to(t.scale)) for t, sign in zip(graph.terms, signs, strict=True)]
    return vector_jacobian([term.inner for term in graph.terms], noise, targets)


def diagonal_of(factor: Tensor) -> Tensor:
    return factor if factor.ndim == 1 else factor.diagonal()


def _gram(rows: Tensor, max_width: int) -> Tensor:
    return rows.T @ rows if rows.shape[1] <= max_width else rows.square().sum(0)


def _over_ranks(
    sums: dict[tuple[int, int | None], list[Tensor]],
    parameters: FlatParameters,
    ranks: Ranks,
    max_width: int,
) -> list[Factors]:
    """Sum each layer over the ranks, some of which may not have run it."""
    layers, taken = [], set()
    for weight, bias in dict.fromkeys(key for keys in ranks.gather(list(sums)) for key in keys):
        if weight in taken or (bias is not None and bias in taken):
            continue  # A weight that is tied between two layers keeps the first one's factors.
        taken |= {weight, bias}
        tensor = parameters.tensors[weight]
        sides = tensor[0].numel() + (bias is not None), len(tensor)
        own = sums.get((weight, bias)) or [_gram(tensor.new_zeros(0, n), max_width) for n in sides]
        layers.append(Factors(weight, bias, *map(ranks.sum, own)))
    return layers
