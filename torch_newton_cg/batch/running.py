"""Kronecker curvature averaged over past batches: preconditioner and anchor in a batch loop."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any

from torch import Tensor

from ..autograd.graphs.sketch import Factors, Sketch, diagonal_of
from ..autograd.preconditioners.dense import graph_curvature
from ..autograd.preconditioners.kronecker import KroneckerInverse, safe_reciprocal, shifted_inverse
from ..core.protocols import Curvature, Operator
from ..core.records import saved_as
from ..method.iterate import Iterate
from ..method.system import InverseState

# The averages forget with this factor at each update.
DECAY = 0.9
# Curvature settles as a run goes on. The next update comes after this share of the steps so far,
# but within these bounds.
UPDATE_SHARE, LONGEST_PAUSE = 0.1, 10
REFACTOR_SHARE, LONGEST_REUSE = 0.3, 30
# Each factor gets this share of its mean diagonal added. Whitening a layer's inputs is safe, but
# the output factor comes from random draws and changes fast, so it counts for less.
INPUT_FLOOR, OUTPUT_FLOOR = 0.1, 1.0
# Other parameters get this share of the whole model's mean, which bounds a rare embedding's step.
DIAGONAL_FLOOR = 0.03
# The layers' steps add up at the output, which factors for single layers cannot see.
LAYER_WEIGHT = 3.0


@saved_as("running")
@dataclass(frozen=True, kw_only=True)
class RunningInverse:
    """`factors` holds `(weight, bias, inputs, outputs)` for each layer."""

    cost: float = 0.0  # It is offered every batch, and decides itself when to look at one.
    trust: float = 1.0
    steps: int
    next_update: int
    next_refactor: int
    factors: list[Any]
    diagonal: Tensor
    inverse: KroneckerInverse

    def operator(self, shift: Tensor) -> Operator:
        return self.inverse.solve


@dataclass(frozen=True)
class RunningKronecker:
    def build(self, curvature: Curvature, shift: Tensor, at: Iterate) -> RunningInverse:
        curvature = graph_curvature(curvature, "RunningKronecker")
        last = at.state[InverseState].inverse_of_class(RunningInverse)
        steps = last.steps + 1 if last else 1
        if last and steps < last.next_update:
            return replace(last, steps=steps)

        sketch = curvature.sketch(factors=True, probes=1)
        if last:
            sketch = _blend(last, sketch, max(1 - DECAY, 1 / steps))
        if last and steps < last.next_refactor:
            inverse, next_refactor = last.inverse, last.next_refactor
        else:
            inverse = _invert(sketch, shift, curvature.parameters.sizes)
            next_refactor = steps + min(int(REFACTOR_SHARE * steps) + 1, LONGEST_REUSE)
        return RunningInverse(
            steps=steps,
            next_update=steps + min(int(UPDATE_SHARE * steps) + 1, LONGEST_PAUSE),
            next_refactor=next_refactor,
            factors=[[f.weight, f.bias, f.inputs, f.outputs] for f in sketch.layers],
            diagonal=sketch.diagonal,
            inverse=inverse,
        )


def _blend(last: RunningInverse, new: Sketch, share: float) -> Sketch:
    """A layer that this batch did not run keeps its factors."""
    layers = {factors[0]: Factors(*factors) for factors in last.factors}
    for layer in new.layers:
        old = layers.get(layer.weight, layer)
        old = old if old.bias == layer.bias else layer
        inputs, outputs = (
            old.inputs.lerp(layer.inputs, share),
            old.outputs.lerp(layer.outputs, share),
        )
        layers[layer.weight] = replace(layer, inputs=inputs, outputs=outputs)
    return Sketch(list(layers.values()), last.diagonal.lerp(new.diagonal, share), new.splits)


def _invert(sketch: Sketch, shift: Tensor, sizes: list[int]) -> KroneckerInverse:
    shifts, layers = shift.split(sizes), []
    for layer in sketch.layers:
        inputs, outputs = (float(diagonal_of(f).mean()) for f in (layer.inputs, layer.outputs))
        if not 0 < outputs < math.inf:
            continue
        input_shift = INPUT_FLOOR * inputs + float(shifts[layer.weight].mean()) / outputs
        by_input = shifted_inverse(layer.inputs, input_shift)
        by_output = shifted_inverse(layer.outputs, OUTPUT_FLOOR * outputs) / LAYER_WEIGHT
        layers.append([layer.weight, layer.bias, by_input, by_output])
    diagonal = sketch.diagonal + shift + DIAGONAL_FLOOR * sketch.diagonal.mean()
    return KroneckerInverse(
        cost=0.0, trust=1.0, sizes=sizes, layers=layers, reciprocals=safe_reciprocal(diagonal)
    )
