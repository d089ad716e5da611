"""Linear and convolution layers as matrices: rows of inputs against rows of output slopes."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import torch
import torch.nn.functional as F
from torch import Tensor
from torch.autograd.graph import GradientEdge, get_gradient_edge

from ...tracing.tape import Call
from ...tracing.thin_layers import PRODUCTS

CONVOLUTIONS = (F.conv1d, F.conv2d)
LAYERS = frozenset((F.linear, *CONVOLUTIONS, *PRODUCTS))  # A product counts if it has one output.
# So many rows for each feature show the inputs' covariance, and at least the second number.
ROWS_PER_FEATURE, LEAST_ROWS = 16, 1024


@dataclass(frozen=True)
class Layer:
    """One call of a layer. `weight` and `bias` are places in the list of parameters."""

    call: Call
    weight: int
    bias: int | None
    outputs: int
    output: GradientEdge  # Taken at once, since an in-place activation may overwrite the result.

    @classmethod
    def of(cls, call: Call, places: dict[int, int]) -> Layer | None:
        if call.function not in LAYERS or call.result.grad_fn is None:
            return None
        weight, is_product = call.argument(1, "weight"), call.function in PRODUCTS
        if id(weight) not in places or call.argument(0, "input").layout != torch.strided:
            return None
        if call.argument(6, "groups", 1) != 1 or (
            is_product and weight.shape[1:] not in ((), (1,))
        ):
            return None
        # In-place work on a view reroutes the graph around the view's own node.
        node = call.result.grad_fn
        viewed = node.name().startswith("ViewBackward") and node.next_functions[0][0] is not None
        edge = GradientEdge(*node.next_functions[0]) if viewed else get_gradient_edge(call.result)
        outputs = 1 if is_product or weight.ndim == 1 else len(weight)
        return cls(
            call, places[id(weight)], places.get(id(call.argument(2, "bias"))), outputs, edge
        )

    def all_inputs(self) -> Tensor:
        """(rows, features). A convolution has a row for each position in its first images."""
        weight = self.call.argument(1, "weight")
        inputs = self.call.argument(0, "input").detach().to(weight.dtype)
        if self.call.function in CONVOLUTIONS:
            inputs = self._patches(inputs, weight)
        return inputs.reshape(-1, weight.numel() // self.outputs)

    def inputs(self, for_covariance: bool) -> Tensor:
        """Evenly spaced rows of those, with a last column of ones for the bias."""
        inputs = self.all_inputs()
        wanted = max(ROWS_PER_FEATURE * inputs.shape[1] * for_covariance, LEAST_ROWS)
        if len(inputs) > wanted:
            rows = torch.arange(wanted, device=inputs.device) * len(inputs) // wanted
            inputs = inputs.index_select(0, rows)
        return inputs if self.bias is None else F.pad(inputs, (0, 1), value=1.0)

    def slopes(self, gradient: Tensor) -> Tensor:
        """(rows, outputs), from a gradient in the layer's output."""
        weight = self.call.argument(1, "weight")
        channels = 1 - weight.ndim if self.call.function in CONVOLUTIONS else -1
        return gradient.movedim(channels, -1).reshape(-1, self.outputs).to(weight.dtype)

    def _patches(self, images: Tensor, weight: Tensor) -> Tensor:
        axes = weight.ndim - 2
        stride, padding, dilation = (
            _pair(self.call.argument(place, name, default), axes, default)
            for place, name, default in ((3, "stride", 1), (4, "padding", 0), (5, "dilation", 1))
        )
        images = images.reshape(-1, *images.shape[-axes - 1 :])
        images = images[: max(8 * LEAST_ROWS // images[0, 0].numel(), 8)]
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
