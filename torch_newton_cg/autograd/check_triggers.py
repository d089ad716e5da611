"""Cheap signs that a Newton decrement may miss a part of the gap, for a model through autograd."""

from __future__ import annotations

import torch
from torch import Tensor

from ..method.float64 import HEAVY_ROW, SATURATED, TAIL_MOVE, Estimate
from ..method.system import is_resolved
from .graphs.curvature import TINY, GraphCurvature
from .graphs.graph import Graph, vector_jacobian
from .graphs.layers import Layer

# A loss may cancel a column's mean, as Cox's does. Then the preconditioner overrates a column whose
# squared mean is this many times its variance.
LARGE_MEAN = 1e3


def doubt(estimate: Estimate) -> str | None:
    curvature: GraphCurvature = estimate.curvature
    if len(curvature.x) <= TINY:
        return "it costs little with so few parameters"
    steps, signs = curvature.parameters.split(estimate.step), []
    for _, graph in curvature.graphs():
        for layer in graph.layers:
            signs.append(_in_inputs(layer))
            if not estimate.penalty.covers_weights:
                signs.append(_of_a_tail(graph, layer, steps[layer.weight]))
    signs = [sign for own in curvature.ranks.gather(signs) for sign in own]
    if not signs:
        return "the model has no linear layer whose inputs we could inspect"
    if not is_resolved(estimate.inverse):
        return "the preconditioner does not resolve every direction"
    return next(filter(None, signs), None)


def _in_inputs(layer: Layer) -> str | None:
    inputs = layer.all_inputs()
    norms = torch.linalg.vector_norm(inputs, dim=1).square()
    if norms.any() and norms.max() > HEAVY_ROW * norms[norms > 0].median():
        return "some rows are far larger than the others"
    variances, means = torch.var_mean(inputs[:: len(inputs) // 256 + 1], 0, correction=0)
    if ((means.square() > LARGE_MEAN * variances) & (variances > 0)).any():
        return "a column's mean is far larger than its spread"
    return None


def _of_a_tail(graph: Graph, layer: Layer, step: Tensor) -> str | None:
    inputs = layer.all_inputs()
    if (inputs @ step.view(layer.outputs, -1).T).abs().max() > TAIL_MOVE:
        return "some rows' logits are still moving"
    (found,) = vector_jacobian([graph.loss], [torch.ones_like(graph.loss)], [layer.output])
    if found is None or len(slopes := layer.slopes(found).abs()) != len(inputs):
        return None
    squares = inputs.square()
    is_fitted = slopes.T @ squares < SATURATED * slopes.mean() * squares.sum(0)
    return "the rows of some column are fitted all but exactly" if is_fitted.any() else None
