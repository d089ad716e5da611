"""Linear and convolution layers as matrices: rows of inputs against rows of output slopes."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import torch
import torch.nn.functional as F
from torch import Tensor
from torch.autograd.graph import GradientEdge, get_gradient_edge

from ..tracing.tape import Call

LAYERS = frozenset((F.linear, F.conv1d, F.conv2d))
# A convolution has a row for each position in each image. This many of them show the covariance.
MAX_PATCHES = 8192


@dataclass(frozen=True)
class Layer:
    """One call of a layer. `weight` and `bias` are places in the list of parameters."""

    call: Call
    weight: int
    bias: int | None
    output: GradientEdge  # Taken at once, since an in-place activation may overwrite the result.

    @classmethod
    def of(cls, call: Call, places: dict[int, int]) -> Layer | None:
        if call.function not in LAYERS or call.result.grad_fn is None:
            return None
        weight = places.get(id(call.argument(1, "weight")))
        if weight is None or call.argument(0, "input").layout != torch.strided:
            return None
        if call.function is not F.linear and call.argument(6, "groups", 1) != 1:
            return None
        # In-place work on a view reroutes the graph around the view's own node.
        node = call.result.grad_fn
        viewed = node.name().startswith("ViewBackward") and node.next_functions[0][0] is not None
        edge = GradientEdge(*node.next_functions[0]) if viewed else get_gradient_edge(call.result)
        return cls(call, weight, places.get(id(call.argument(2, "bias"))), edge)

    def inputs(self) -> Tensor:
        """(rows, features), with a last column of ones for the bias."""
        weight = self.call.argument(1, "weight")
        inputs = self.call.argument(0, "input").detach().to(weight.dtype)
        if self.call.function is not F.linear:
            inputs = self._patches(inputs, weight)
        inputs = inputs.reshape(-1, weight[0].numel())
        return inputs if self.bias is None else F.pad(inputs, (0, 1), value=1.0)

    def slopes(self, gradient: Tensor) -> Tensor:
        """(rows, outputs), from a gradient in the layer's output."""
        weight = self.call.argument(1, "weight")
        channels = -1 if self.call.function is F.linear else 1 - weight.ndim
        return gradient.movedim(channels, -1).reshape(-1, len(weight)).to(weight.dtype)

    def _patches(self, images: Tensor, weight: Tensor) -> Tensor:
        axes = weight.ndim - 2
        stride, padding, dilation = (
            _pair(self.call.argument(place, name, default), axes, default)
            for place, name, default in ((3, "stride", 1), (4, "padding", 0), (5, "dilation", 1))
        )
        images = images.reshape(-1, *images.shape[-axes - 1 :])
        images = images[: max(MAX_PATCHES // images[0, 0].numel(), 8)]
        images = images[:, :, None] if axes == 1 else images
        kernel = _pair(weight.shape[2:], axes, 1)
        # "same" padding changes only the patches at the border, unless the map is tiny.
        is_tiny = any(images.shape[2 + i] <= dilation[i] * (kernel[i] - 1) for i in range(2))
        if is_tiny and self.call.argument(4, "padding") == "same":
            padding = (dilation[0] * (kernel[0] // 2), dilation[1] * (kernel[1] // 2))
        return F.unfold(images, kernel, dilation, padding, stride).mT


def _pair(value: int | str | Sequence[int], axes: int, neutral: int) -> tuple[int, int]:
    """An option of a 1-d or 2-d convolution as one of a 2-d convolution."""
    if isinstance(value, str):
        value = neutral
    values = [value] if isinstance(value, int) else list(value)
    return (neutral, values[0]) if axes == 1 else (values[0], values[-1])
