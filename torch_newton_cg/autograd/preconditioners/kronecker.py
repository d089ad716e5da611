"""A Kronecker product for each linear or convolution layer, and a diagonal for all else."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ...core.protocols import Curvature, Operator
from ...core.records import saved_as
from ...method.cholesky import robust_cholesky
from ...method.iterate import Iterate
from ..sketch import Sketch, diagonal_of
from .dense import graph_curvature

PROBES = 2  # Random vectors for estimating the factors. Each costs a backward pass.
# A build costs about this many products on the same rows.
COST_IN_PRODUCTS = 20
TRUST = 1e-3  # See `Inverse.trust`.


@saved_as("kronecker")
@dataclass(frozen=True, kw_only=True)
class KroneckerInverse:
    """`layers` holds `(weight, bias, inverse of inputs, inverse of outputs)` for each layer."""

    cost: float
    trust: float
    sizes: list[int]
    layers: list[Any]
    reciprocals: Tensor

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
        sketch = curvature.sketch(PROBES, factors=True)
        # For a network with no recognised layers, a diagonal alone slows the first CG iterations.
        if not sketch.layers and not (sketch.splits and len(curvature.parameters.sizes) <= 2):
            return None
        return _invert(sketch, shift, curvature.parameters.sizes, COST_IN_PRODUCTS * curvature.size)


def _invert(sketch: Sketch, shift: Tensor, sizes: list[int], cost: float) -> KroneckerInverse:
    """Approximate `(sketch + diag(shift))^-1`. A layer's shift is split between its two factors."""
    shifts, layers = shift.split(sizes), []
    for layer in sketch.layers:
        block = shifts[layer.weight].view(len(layer.outputs), -1)
        if layer.bias is not None:
            block = torch.cat([block, shifts[layer.bias][:, None]], dim=1)
        inputs, outputs = (diagonal_of(factor) for factor in (layer.inputs, layer.outputs))
        columns, mean_output = block.mean(0), float(outputs.mean())
        if not 0 < mean_output < math.inf:
            continue
        # If the shift is a share r of the diagonal, shift each factor by sqrt(r) of its diagonal.
        columns = columns.to(inputs) / mean_output
        share = math.sqrt(float((columns / (inputs + columns).clamp(min=1e-30)).median()))
        share = max(share, 1e-3)
        inverses = (
            shifted_inverse(layer.inputs, columns / share),
            shifted_inverse(layer.outputs, share * mean_output),
        )
        layers.append([layer.weight, layer.bias, *inverses])
    reciprocals = safe_reciprocal(sketch.diagonal + shift)
    return KroneckerInverse(
        cost=cost, trust=TRUST, sizes=sizes, layers=layers, reciprocals=reciprocals
    )


def safe_reciprocal(diagonal: Tensor) -> Tensor:
    return torch.where(diagonal > 0, diagonal.reciprocal(), 1.0).nan_to_num_(1.0, 1.0)


def shifted_inverse(factor: Tensor, shift: Tensor | float) -> Tensor:
    diagonal = diagonal_of(factor) + shift
    diagonal = torch.where(diagonal > 0, diagonal, diagonal.mean().clamp(min=1e-20))
    if factor.ndim == 1:
        return diagonal.reciprocal()
    matrix = factor.clone()
    matrix.diagonal().copy_(diagonal)
    return torch.cholesky_inverse(robust_cholesky(matrix)[0])
