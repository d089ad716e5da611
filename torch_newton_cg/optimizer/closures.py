"""Runs a batch's closure of either style: one that calls `backward()`, or one that leaves it."""

from __future__ import annotations

import contextlib
import math
import weakref
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import torch
from torch import Tensor

from ..autograd.closure import NO_GRAPH
from ..autograd.graphs.graph import is_released
from ..core.flat import set_gradients
from ..tracing.tape import Tape
from ..tracing.validation import check_scalar


class Gradients:
    """Fills `.grad` from a closure, so that no gradient is used in two steps."""

    def __init__(self) -> None:
        self._spent: list[tuple[Tensor, weakref.ref[Tensor], int]] = []
        self._called_backward = self._returns_nothing = False

    def fill(self, closure: Callable[[], Any], parameters: Sequence[Tensor]) -> Any:
        """Run the closure once, call `backward()` if it did not, and return its loss or NaN."""
        before = [(p.grad, _version(p.grad)) for p in parameters]
        losses: list[Tensor] = []

        def backward(loss: Tensor, run: Callable[[bool], None]) -> None:
            losses.append(loss.detach())
            run(False)

        tape = Tape(lambda _: None, (), backward)  # Only then, since it slows every torch call.
        with torch.enable_grad(), tape if self._returns_nothing else contextlib.nullcontext():
            returned = closure()
        pairs = zip(parameters, before, strict=True)
        self._called_backward = False
        if any(p.grad is not None and _changed(p.grad, *old) for p, old in pairs):
            self._returns_nothing = returned is None
            return (sum(losses) if losses else math.nan) if returned is None else returned
        held = [p.grad for p in parameters]
        has_gradients = any(gradient is not None for gradient in held)
        has_graph = isinstance(returned, Tensor) and returned.requires_grad
        if returned is None or (has_gradients and not has_graph):
            return returned
        if not check_scalar(returned, "The closure").requires_grad:
            raise ValueError(NO_GRAPH)
        set_gradients(parameters)
        try:
            with torch.autocast(returned.device.type, enabled=False):
                returned.backward()
            self._called_backward = True
        except RuntimeError:
            if not (has_gradients and is_released(returned)):
                raise
            set_gradients(parameters, held)  # `backward()` was called before the step.
        return returned

    @contextlib.contextmanager
    def used_once(self, parameters: Sequence[Tensor]) -> Iterator[None]:
        """Wrap a step. It first drops the last step's gradients, unless they have changed since.

        Gradients that the closure itself asked for stay until then, as they do with Adam.
        """
        for p, gradient, version in self._spent:
            if p.grad is not None and not _changed(p.grad, gradient(), version):
                p.grad = None
        try:
            yield
        finally:
            if self._called_backward:
                set_gradients(parameters)
            self._spent = [
                (p, weakref.ref(p.grad), _version(p.grad)) for p in parameters if p.grad is not None
            ]


def _version(gradient: Tensor | None) -> int:
    """torch's count of the changes in place."""
    return -1 if gradient is None else gradient._version


def _changed(gradient: Tensor, old: Tensor | None, old_version: int) -> bool:
    return gradient is not old or _version(gradient) != old_version
