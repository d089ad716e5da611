"""Linear layers with few outputs on many constant rows, in our kernels.

BLAS runs such products several times slower than memory allows. The kernels also take float64
weights with float32 inputs, so a check in float64 needs no copy of the data.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from ..kernels import native
from ..kernels.heads import Matrix, Rows, sweep

LEAST_NUMBERS, MOST_OUTPUTS = 2**17, 16
PRODUCTS = (torch.matmul, Tensor.matmul, Tensor.__matmul__)
NODE = "ThinProductBackward"


def is_thin(function: Any, args: Sequence[Any]) -> bool:
    """For `linear(inputs, weight, bias)` or `inputs @ vector`, with a parameter as the weight."""
    if (function is not F.linear and function not in PRODUCTS) or len(args) < 2:
        return False
    inputs, weight = args[:2]
    is_plain = type(inputs) is Tensor and inputs.layout == torch.strided and inputs.ndim > 1
    if not (is_plain and inputs.numel() >= LEAST_NUMBERS and native.takes(inputs)):
        return False
    fits = weight.shape[-1:] == inputs.shape[-1:] and weight.ndim <= 1 + (function is F.linear)
    fits = (
        fits and weight.numel() <= MOST_OUTPUTS * inputs.shape[-1] and native.takes(weight.detach())
    )
    is_constant = not inputs.requires_grad and torch.func.debug_unwrap(inputs) is inputs
    is_trained = weight.is_leaf and weight.requires_grad and inputs.itemsize <= weight.itemsize
    return fits and is_constant and is_trained and not torch.is_autocast_enabled("cpu")


def thin_layer(inputs: Tensor, weight: Tensor, bias: Tensor | None = None) -> Tensor:
    width = inputs.shape[-1]
    product = ThinProduct.apply(inputs.reshape(-1, width), weight.view(-1, width), False)
    product = product.T.contiguous().view(*inputs.shape[:-1], *weight.shape[:-1])
    return product.clone() if bias is None else product + bias


class ThinProduct(torch.autograd.Function):
    """`factor @ matrix'`, or if `transposed` `factor @ matrix`. Each is the other's backward."""

    @staticmethod
    def forward(matrix: Tensor, factor: Tensor, transposed: bool) -> Tensor:
        rows, factor = Rows(Matrix.dense(matrix), range(len(matrix))), factor.contiguous()
        if transposed:
            sweep(
                rows,
                logits=factor,
                total=(result := factor.new_zeros(len(factor), matrix.shape[1])),
            )
        else:
            sweep(
                rows, weight=factor, logits=(result := factor.new_empty(len(factor), len(matrix)))
            )
        return result

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        ctx.save_for_backward(inputs[0])
        ctx.transposed = inputs[2]

    @staticmethod
    def backward(ctx: Any, slopes: Tensor) -> tuple[None, Tensor, None]:
        return None, ThinProduct.apply(*ctx.saved_tensors, slopes, not ctx.transposed), None

    @staticmethod
    def vmap(_: Any, axes: Any, matrix: Tensor, factor: Tensor, transposed: bool) -> Any:
        factor = factor.movedim(axes[1], 0)
        product = ThinProduct.apply(matrix, factor.flatten(0, 1), transposed)
        return product.unflatten(0, factor.shape[:2]), 0
