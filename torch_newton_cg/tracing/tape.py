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
from torch.overrides import TorchFunctionMode

# Attention calls `linear` from inside another function, which older versions of torch hide.
_redispatch = getattr(torch.overrides, "redispatch_function", None)
_signature = functools.cache(inspect.signature)


@dataclass(frozen=True)
class Call:
    function: Callable[..., Any]
    args: Sequence[Any]
    kwargs: dict[str, Any]
    result: Any

    @property
    def name(self) -> str:
        """The function's name, or the attribute's if one was read."""
        function: Any = self.function
        return (function.__self__ if function.__name__ == "__get__" else function).__name__

    def argument(self, position: int, name: str, default: Any = None) -> Any:
        return self.args[position] if position < len(self.args) else self.kwargs.get(name, default)

    def arguments(self) -> dict[str, Any]:
        """All of them by name, for a function that is written in Python."""
        bound = _signature(self.function).bind(*self.args, **self.kwargs)
        bound.apply_defaults()
        return dict(bound.arguments)


class Tape(TorchFunctionMode):
    """Shows `observe` each call of the `watched` functions, or of any function.

    `check` sees each call before it runs, with no result yet. `backward(loss)` runs in place of
    `loss.backward()`, which would free the graph.
    """

    def __init__(
        self,
        observe: Callable[[Call], None],
        watched: Container[Any] | None = None,
        backward: Callable[[Tensor], None] | None = None,
        check: Callable[[Call], None] | None = None,
    ) -> None:
        super().__init__()
        self.observe, self.watched, self.backward = observe, watched, backward
        self.check = check

    def __torch_function__(
        self, func: Any, types: Any, args: Sequence[Any] = (), kwargs: dict[str, Any] | None = None
    ) -> Any:
        kwargs = kwargs or {}
        if self.backward and (func is Tensor.backward or func is torch.autograd.backward):
            return self.backward(_seeded_sum(Call(func, args, kwargs, None)))
        if func is F.multi_head_attention_forward and _redispatch and self.watched:
            with self:
                return _redispatch(func, types, args, kwargs)
        if func is F.embedding or func is F.embedding_bag:
            kwargs = {**kwargs, "sparse": False}  # A sparse gradient has no derivative.
        if self.check:
            self.check(Call(func, args, kwargs, None))
        result = func(*args, **kwargs)
        if self.watched is None or func in self.watched:
            self.observe(Call(func, args, kwargs, result))
        return result


def _seeded_sum(call: Call) -> Tensor:
    """The scalar whose gradient this call of `backward` asks for."""
    roots = call.args[0]
    seeds = call.argument(1, "gradient", call.kwargs.get("grad_tensors"))
    roots = [roots] if isinstance(roots, Tensor) else roots
    seeds = [seeds] * len(roots) if seeds is None or isinstance(seeds, Tensor) else seeds
    terms = [r if seed is None else (r * seed).sum() for r, seed in zip(roots, seeds, strict=True)]
    return functools.reduce(torch.add, terms)
