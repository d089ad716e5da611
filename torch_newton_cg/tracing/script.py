"""The part of one forward pass that depends on the trained parameters, kept to be run again.

Whatever a frozen backbone has computed is a constant of the script, so the backbone runs only once.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ..data.batch import map_tensors, tensors_in
from .tape import METADATA, Call, Tape


@dataclass(frozen=True)
class Script:
    """A tensor that a call computes is stood in for by an empty one, whose id names it."""

    calls: list[Call]
    output: Any
    nbytes: int

    def run(self) -> Any:
        values: dict[int, Tensor] = {}

        def filled(tree: Any) -> Any:
            return map_tensors(lambda tensor: values.get(id(tensor), tensor), tree)

        for call in self.calls:
            result = call.function(*filled(call.args), **filled(call.kwargs))
            values.update(zip(map(id, tensors_in(call.result)), tensors_in(result), strict=True))
        return filled(self.output)


def record(
    forward: Callable[[], Any], trained: Sequence[Tensor], frozen: Sequence[Tensor]
) -> Script | None:
    """None if a script would save little, or might not do all that `forward` does."""
    recorder = _Recorder(trained, frozen)
    with torch.enable_grad(), Tape(recorder.observe):
        output = forward()
    output = map_tensors(recorder.kept, output)
    if not (recorder.is_complete and recorder.saves_work and any(True for _ in tensors_in(output))):
        return None
    return Script(recorder.calls, output, recorder.nbytes)


class _Recorder:
    def __init__(self, trained: Sequence[Tensor], frozen: Sequence[Tensor]) -> None:
        self.trained, self.frozen = set(map(id, trained)), set(map(id, frozen))
        # For each result: itself, so that its id stays its own, its autograd node and its stand-in.
        self.results: dict[int, tuple[Tensor, Any, Tensor]] = {}
        self.calls: list[Call] = []
        self.is_complete, self.saves_work, self.nbytes = True, False, 0

    def observe(self, call: Call) -> None:
        inputs = list(tensors_in((call.args, call.kwargs)))
        uses_backbone = any(id(tensor) in self.frozen for tensor in inputs)
        if call.name in METADATA or not any(self._varies(tensor) for tensor in inputs):
            self.saves_work |= uses_backbone
            return
        results = list(tensors_in(call.result))
        # Python may branch on a number that it has read. A custom Function runs without grad mode.
        self.is_complete &= bool(results) and torch.is_grad_enabled()
        # Frozen layers behind trained ones, as with LoRA, would leave too much to keep.
        self.is_complete &= not any(id(t) in self.frozen and t.ndim > 1 for t in inputs)
        for result in results:
            if any(result is tensor for tensor in inputs):  # Changed in place, or passed through.
                self.is_complete &= id(result) in self.results
                self.results[id(result)] = result, result.grad_fn, self.kept(result, False)
        args, kwargs = map_tensors(self.kept, (call.args, call.kwargs))
        for result in results:
            self.results[id(result)] = result, result.grad_fn, torch.empty(0, device="cpu")
        self.calls.append(Call(call.function, args, kwargs, map_tensors(self.kept, call.result)))

    def kept(self, tensor: Tensor, checks: bool = True) -> Tensor:
        if id(tensor) in self.results:
            _, node, stand_in = self.results[id(tensor)]
            self.is_complete &= tensor.grad_fn is node or not checks
            return stand_in
        if id(tensor) in self.trained or id(tensor) in self.frozen:
            return tensor
        self.is_complete &= not tensor.requires_grad  # Made by code that the tape cannot see.
        self.nbytes += tensor.numel() * tensor.element_size()
        return tensor.clone()

    def _varies(self, tensor: Tensor) -> bool:
        return tensor.requires_grad or id(tensor) in self.results
