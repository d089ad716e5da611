"""The one place that intercepts torch calls.

A loss is a black box to autograd, which gives its gradient and no more. The calls that made it
show the layers with their inputs, and the loss function with its options.
"""

from __future__ import annotations

import functools
import inspect
from collections.abc import Callable, Container, Sequence
from dataclasses import dataclass
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor
from torch.overrides import TorchFunctionMode, handle_torch_function, has_torch_function

from .thin_layers import is_thin, thin_layer

# Attention calls `linear` from inside another function, which older versions of torch hide.
_redispatch = getattr(torch.overrides, "redispatch_function", None)
_signature = functools.cache(inspect.signature)

# Calls that only reshape or cast a tensor.
RESHAPES = frozenset(
    "view view_as reshape reshape_as flatten ravel squeeze unsqueeze contiguous "
    "to type_as float double long".split()
)
# Calls that read only a tensor's metadata.
METADATA = frozenset(
    "shape size dim ndim numel dtype device layout __len__ is_floating_point requires_grad "
    "ndimension nelement is_complex is_contiguous is_cpu is_cuda is_nested is_sparse".split()
)


@dataclass(frozen=True)
class Call:
    function: Callable[..., Any]
    args: Sequence[Any]
    kwargs: dict[str, Any]
    result: Any
    node: Any = None  # The result's `grad_fn`, before any work in place could change it.

    @property
    def name(self) -> str:
        """The function's name, or the attribute's if one was read."""
        function: Any = self.function
        name = getattr(function, "__name__", "")  # A traced model's methods have none.
        return function.__self__.__name__ if name == "__get__" else name

    def argument(self, position: int, name: str, default: Any = None) -> Any:
        return self.args[position] if position < len(self.args) else self.kwargs.get(name, default)

    def arguments(self) -> dict[str, Any]:
        """All of them by name, for a function that is written in Python."""
        bound = _signature(self.function).bind(*self.args, **self.kwargs)
        bound.apply_defaults()
        return dict(bound.arguments)


def as_one_call(function: Callable[..., Tensor]) -> Callable[..., Tensor]:
    """Have a `Tape` see a loss of ours as it sees torch's: as one call, not as its operations."""

    @functools.wraps(function)
    def loss(input: Tensor, target: Tensor, *options: Any) -> Tensor:
        if has_torch_function((input, target)):
            return handle_torch_function(loss, (input, target), input, target, *options)
        if input.shape != target.shape:
            raise ValueError(
                f"The outputs have shape {tuple(input.shape)}, but the targets "
                f"{tuple(target.shape)}. Make them the same, as with y.unsqueeze(1)."
            )
        if input.is_floating_point() and torch.is_autocast_enabled(input.device.type):
            input = input.to(
                torch.promote_types(input.dtype, torch.float32)
            )  # As torch's losses do.
        return function(input, target, *options)

    return loss


Backward = Callable[[Tensor, Callable[[bool], None]], None]
"""`(loss, run)`: stands in for `loss.backward()`, which `run(keep_graph)` carries out."""


class Tape(TorchFunctionMode):
    """Shows `observe` each call of the `watched` functions, or of any function.

    `check` sees each call before it runs, with no result yet. A sparse gradient has no derivative,
    so the embedding tables whose ids are in `dense` get dense ones. With `uses_kernels`, thin
    layers run in those.
    """

    def __init__(
        self,
        observe: Callable[[Call], None],
        watched: Container[Any] | None = None,
        backward: Backward | None = None,
        check: Callable[[Call], None] | None = None,
        dense: Container[int] = (),
        uses_kernels: bool = False,
    ) -> None:
        super().__init__()
        self.observe, self.watched, self.backward = observe, watched, backward
        self.check, self.dense = check, dense
        self.uses_kernels = uses_kernels
        self.largest = 1  # The most numbers in a result that has a gradient.

    def __torch_function__(
        self, func: Any, types: Any, args: Sequence[Any] = (), kwargs: dict[str, Any] | None = None
    ) -> Any:
        kwargs = kwargs or {}
        if self.backward and (func is Tensor.backward or func is torch.autograd.backward):
            call = Call(func, args, kwargs, None)
            return self.backward(_seeded_sum(call), functools.partial(_run_backward, call))
        if func is F.multi_head_attention_forward and _redispatch and self.watched is not None:
            with self:
                return _redispatch(func, types, args, kwargs)
        if func in (F.embedding, F.embedding_bag) and id(args[1]) in self.dense:
            kwargs = {**kwargs, "sparse": False}
        if func is F.l1_loss:
            kwargs = {"weight": _dropped_weight(), **kwargs}
        if self.check:
            self.check(Call(func, args, kwargs, None))
        is_ours = self.uses_kernels and not kwargs and is_thin(func, args)
        result = thin_layer(*args) if is_ours else func(*args, **kwargs)
        if isinstance(result, Tensor) and result.requires_grad:
            self.largest = max(self.largest, result.numel())
        if self.watched is None or func in self.watched:
            self.observe(Call(func, args, kwargs, result, getattr(result, "grad_fn", None)))
        return result


def _dropped_weight() -> Tensor | None:
    """`F.l1_loss` does not pass its weight on to a mode, so it is read from that call's frame."""
    frame = inspect.currentframe()
    while frame and frame.f_code is not F.l1_loss.__code__:
        frame = frame.f_back
    return frame.f_locals.get("weight") if frame else None


def _run_backward(call: Call, keep_graph: bool) -> None:
    call.function(*call.args, **call.kwargs | ({"retain_graph": True} if keep_graph else {}))


def _seeded_sum(call: Call) -> Tensor:
    """The scalar whose gradient this call of `backward` asks for."""
    roots = call.args[0]
    seeds = call.argument(1, "gradient", call.kwargs.get("grad_tensors"))
    roots = [roots] if isinstance(roots, Tensor) else roots
    seeds = [seeds] * len(roots) if seeds is None or isinstance(seeds, Tensor) else seeds
    terms = [r if seed is None else (r * seed).sum() for r, seed in zip(roots, seeds, strict=True)]
    return functools.reduce(torch.add, terms)
