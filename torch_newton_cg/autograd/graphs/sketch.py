"""Cheap random estimates of the curvature: Kronecker factors for layers, a diagonal for the rest.

Draw noise whose covariance is the loss's Hessian in the model's outputs, and backpropagate it. The
result has the Gauss-Newton matrix as its covariance. This needs a loss that "splits" into a model
and known convex terms. Any other loss uses its gradient instead, scaled to the Hessian's trace.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from numpy.random import Generator
from torch import Tensor

from ...core.flat import FlatParameters
from ...data.shards import Ranks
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
    sums: dict[tuple[int, int | None, int], list[Tensor]] = {}
    squares, splits = parameters.spread([0.0] * len(parameters.tensors)), False
    for share, graph in graphs:
        if graph.opaque:
            continue
        splits = splits or bool(graph.terms)
        draws = [_draw(graph, generator) for _ in range(probes if graph.terms else 1)]
        count = len(parameters.tensors)
        for draw in draws:
            squares.add_(parameters.join(draw[:count]).square(), alpha=share / len(draws))
        for place, layer in enumerate(graph.layers, start=count):
            slopes = [layer.slopes(slope) for draw in draws if (slope := draw[place]) is not None]
            if not slopes:
                continue
            inputs = layer.inputs(factors)
            calls = sum(other.weight == layer.weight for other in graph.layers)
            terms = [
                _gram(inputs, width) * (share / calls / max(len(inputs), 1)),
                _gram(torch.cat(slopes), width) * (share / len(draws)),
            ]
            held = sums.setdefault((layer.weight, layer.bias, layer.outputs), terms)
            if held is not terms:
                held[:] = held[0] + terms[0], held[1] + terms[1]

    layers = _over_ranks(sums, parameters, ranks, width)
    pieces = parameters.split(ranks.sum(squares))
    for factored in layers:  # Far less noisy than the squares of a few draws.
        diagonal = torch.outer(diagonal_of(factored.outputs), diagonal_of(factored.inputs))
        weight = pieces[factored.weight]
        pieces[factored.weight] = diagonal[:, : weight.numel() // len(diagonal)].reshape(
            weight.shape
        )
        if factored.bias is not None:
            pieces[factored.bias] = diagonal[:, -1]
    return Sketch(layers, parameters.join(pieces), bool(ranks.max(splits)))


def _draw(graph: Graph, generator: torch.Generator) -> list[Tensor | None]:
    """One draw at each parameter, and then at each layer's output. Layers' own weights get none."""

    def signs(like: Tensor) -> Tensor:
        return torch.randint(2, like.shape, generator=generator, device="cpu").to(like) * 2 - 1

    tensors = graph.parameters.tensors
    in_layers = {place for layer in graph.layers for place in (layer.weight, layer.bias)}
    others = [tensor for place, tensor in enumerate(tensors) if place not in in_layers]
    targets = [*others, *(layer.output for layer in graph.layers)]
    if graph.terms:
        noise = [term.root_times(signs(term.inner.detach()).to(term.scale)) for term in graph.terms]
        found = iter(vector_jacobian([term.inner for term in graph.terms], noise, targets))
    else:
        found = iter(_scaled_gradients(graph, targets, len(others), signs))
    return [*(None if place in in_layers else next(found) for place in range(len(tensors))), *found]


def _scaled_gradients(
    graph: Graph, targets: list[Any], parameters: int, signs: Callable[[Tensor], Tensor]
) -> Sequence[Tensor | None]:
    """Over the root of the loss, a gradient has the right units but may be far too small.

    So beside layers, each target's squares are raised to an estimate of the Hessian's trace.
    The first targets are parameters, whose gradients vanish at the optimum. They get a constant.
    """
    size = graph.loss.detach().abs()
    with torch.enable_grad():
        slopes = vector_jacobian([graph.loss], [torch.ones_like(size)], targets, bool(graph.layers))
    probes = [size if slope is None else signs(slope) for slope in slopes]
    try:
        products = vector_jacobian(slopes, probes, targets)
    except RuntimeError:  # There is no second derivative.
        products = [None] * len(targets)
    draws: list[Tensor | None] = []
    for place, (slope, probe, product) in enumerate(zip(slopes, probes, products, strict=True)):
        draw = None if slope is None else slope.detach() * torch.where(size > 0, size.rsqrt(), 0)
        if draw is not None and product is not None:
            trace = (probe * product.to_dense()).sum().abs().maximum(draw.square().sum())
            shape = probe if place < parameters or not draw.any() else draw
            draw = shape * (trace.sqrt() / torch.linalg.vector_norm(shape))
        draws.append(draw)
    return draws


def diagonal_of(factor: Tensor) -> Tensor:
    return factor if factor.ndim == 1 else factor.diagonal()


def _gram(rows: Tensor, max_width: int) -> Tensor:
    return rows.T @ rows if rows.shape[1] <= max_width else rows.square().sum(0)


def _over_ranks(
    sums: dict[tuple[int, int | None, int], list[Tensor]],
    parameters: FlatParameters,
    ranks: Ranks,
    max_width: int,
) -> list[Factors]:
    """Sum each layer over the ranks, some of which may not have run it."""
    layers, taken = [], set()
    for weight, bias, outputs in dict.fromkeys(
        key for keys in ranks.gather(list(sums)) for key in keys
    ):
        if weight in taken or (bias is not None and bias in taken):
            continue  # A weight that is tied between two layers keeps the first one's factors.
        taken |= {weight, bias}
        tensor = parameters.tensors[weight]
        sides = tensor.numel() // outputs + (bias is not None), outputs
        own = sums.get((weight, bias, outputs)) or [
            _gram(tensor.new_zeros(0, n), max_width) for n in sides
        ]
        layers.append(Factors(weight, bias, *map(ranks.sum, own)))
    return layers
