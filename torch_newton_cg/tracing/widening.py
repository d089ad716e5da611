"""Runs the part of a model that depends on its trained parameters in float64."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from ..core.devices import converted, widened
from ..core.flat import FlatParameters
from ..data.batch import map_tensors, tensors_in
from .thin_layers import is_thin

CASTS = frozenset(("float", "half", "bfloat16", "to", "type", "type_as"))


class Widening(TorchFunctionMode):
    """Swaps the parameters for float64 copies, and widens whatever is combined with those.

    The model is not changed, and a frozen backbone gives the very features that it always does.
    With `of_every_tensor`, any float64 tensor counts as coming from the parameters.
    """

    def __init__(self, originals: FlatParameters, of_every_tensor: bool = False) -> None:
        super().__init__()
        self.of_every_tensor = of_every_tensor
        self.skips_thin_layers = False  # If a `Tape` around this one runs them in the kernels.
        copies = [widened(p.detach()).clone().requires_grad_() for p in originals.tensors]
        self.parameters = FlatParameters(copies)
        self.originals = originals  # They must live, for their ids to stay their own.
        self.copies = dict(zip(map(id, originals.tensors), copies, strict=True))

    def __torch_function__(
        self, func: Any, types: Any, args: Sequence[Any] = (), kwargs: dict[str, Any] | None = None
    ) -> Any:
        args, kwargs = map_tensors(lambda t: self.copies.get(id(t), t), (args, kwargs or {}))
        if not any(t.dtype == torch.float64 for t in tensors_in((args, kwargs))):
            return func(*args, **kwargs)
        if self.skips_thin_layers and not kwargs and is_thin(func, args):
            return func(*args)
        name = getattr(func, "__name__", "")
        if name in CASTS and self._is_followed(args[0]):
            result = func(*args, **kwargs)
            return args[0] if torch.is_tensor(result) and result.is_floating_point() else result
        if any(map(self._is_followed, tensors_in((args, kwargs)))):
            # The tensor that a call changes in place must stay the same object.
            kept = int(name == "__setitem__" or (name.endswith("_") and not name.endswith("__")))
            rest, kwargs = map_tensors(self._widened, (args[kept:], kwargs))
            args = (*args[:kept], *rest)
        return func(*args, **kwargs)

    def _is_followed(self, tensor: Tensor) -> bool:
        if self.of_every_tensor:
            return tensor.dtype == torch.float64
        # Under `vmap`, which weighted rows go through, only the wrapped tensor has the flag.
        return tensor.requires_grad or torch.func.debug_unwrap(tensor).requires_grad

    def _widened(self, tensor: Tensor) -> Tensor:
        like = self.parameters.tensors[0]
        if tensor.is_floating_point():
            return converted(tensor, like)
        return tensor.to(like.device) if like.is_cpu else tensor
