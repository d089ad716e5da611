"""A Kronecker product for each linear or convolution layer, and a diagonal for all else."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ...core.protocols import Curvature, Operator
from ...core.records import saved_as
from ...method.iterate import Iterate
from ...method.numerics.cholesky import robust_cholesky
from ..graphs.sketch import Sketch, diagonal_of
from .dense import TRUST, graph_curvature

# A build costs about this many products on the same rows.
COST_IN_PRODUCTS = 20
LEAST_SHARE = 1e-4  # Of a column's square, that the other columns must leave unexplained.


@saved_as("kronecker")
@dataclass(frozen=True, kw_only=True)
class KroneckerInverse:
    """`layers` holds `(weight, bias, inverse of inputs, inverse of outputs)` for each layer."""

    made_by = "Kronecker"
    cost: float
    trust: float
    sizes: list[int]
    layers: list[Any]
    reciprocals: Tensor
    is_resolved: bool = False

    def operator(self, shift: Tensor) -> Operator:
        return self.solve

    def solve(self, residual: Tensor) -> Tensor:
        result = residual * self.reciprocals
        given, solved = residual.split(self.sizes), result.split(self.sizes)
        for weight, bias, inputs, outputs in self.layers:
            block = given[weight].view(len(outputs), -1)
            if bias is not None:
                block = torch.cat([block, given[bias][:, None]], dim=1)
            block = block.to(inputs.dtype)
            block = block @ inputs if inputs.ndim == 2 else block * inputs
            block = outputs @ block if outputs.ndim == 2 else outputs[:, None] * block
            if bias is not None:
                solved[bias].copy_(block[:, -1])
                block = block[:, :-1]
            solved[weight].view(block.shape).copy_(block)
        return result


@dataclass(frozen=True)
class Kronecker:
    """Kronecker factors as in K-FAC, estimated on the current Hessian sample."""

    def build(self, curvature: Curvature, shift: Tensor, at: Iterate) -> KroneckerInverse | None:
        curvature = graph_curvature(curvature, "Kronecker")
        sketch = curvature.sketch(factors=True)
        # For a network with no recognised layers, a diagonal alone slows the first CG iterations.
        if not sketch.layers and not (sketch.splits and len(curvature.parameters.sizes) <= 2):
            return None
        cost = COST_IN_PRODUCTS * curvature.size
        return _invert(sketch, shift, at.decay, curvature.parameters.sizes, cost)


def _invert(
    sketch: Sketch, shift: Tensor, decay: Tensor, sizes: list[int], cost: float
) -> KroneckerInverse:
    """Approximate `(sketch + diag(shift))^-1`. A layer's shift is split between its two factors."""
    shifts, layers, is_resolved = torch.stack([shift, decay]).split(sizes, 1), [], True
    for layer in sketch.layers:
        block = shifts[layer.weight].reshape(2, len(layer.outputs), -1)
        if layer.bias is not None:
            block = torch.cat([block, shifts[layer.bias][..., None]], dim=2)
        inputs, outputs = (diagonal_of(factor) for factor in (layer.inputs, layer.outputs))
        mean_output = float(outputs.mean())
        if not 0 < mean_output < math.inf:
            continue
        # If the shift is a share r of the diagonal, shift each factor by sqrt(r) of its diagonal.
        columns, ridge = block.mean(1).to(inputs) / mean_output
        share = math.sqrt(float((columns / (inputs + columns).clamp(min=1e-30)).median()))
        share = max(share, 1e-3) if len(outputs) > 1 else 1.0  # One output needs no split.
        inverses = (
            shifted_inverse(layer.inputs, columns / share),
            shifted_inverse(layer.outputs, share * mean_output * (len(outputs) > 1)),
        )
        layers.append([layer.weight, layer.bias, *inverses])
        is_resolved &= _is_resolved(
            layer.inputs, (columns - ridge).relu() + LEAST_SHARE * inputs - ridge
        )
    reciprocals = safe_reciprocal(sketch.diagonal + shift)
    return KroneckerInverse(
        cost=cost,
        trust=TRUST,
        sizes=sizes,
        layers=layers,
        reciprocals=reciprocals,
        is_resolved=is_resolved,
    )


def _is_resolved(gram: Tensor, margin: Tensor) -> bool:
    return gram.ndim == 2 and not torch.linalg.cholesky_ex(gram - margin.diag()).info


def safe_reciprocal(diagonal: Tensor) -> Tensor:
    return torch.where(diagonal > 0, diagonal.reciprocal(), 1.0).nan_to_num_(1.0, 1.0)


def shifted_inverse(factor: Tensor, shift: Tensor | float) -> Tensor:
    diagonal = diagonal_of(factor) + shift
    diagonal = torch.where(diagonal > 0, diagonal, diagonal.mean().clamp(min=1e-20))
    if factor.ndim == 1:
        return diagonal.reciprocal()
    matrix = factor.clone()
    matrix.diagonal().copy_(diagonal)
    return torch.cholesky_inverse(robust_cholesky(matrix))
