"""The part of one forward pass that depends on the trained parameters, kept to be run again.

Whatever a frozen backbone has computed is a constant of the script, so the backbone runs only once.
"""

from __future__ import annotations

from collections.abc import Callable, Container, Iterator, Mapping, Sequence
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
    constants: Sequence[Tensor] = ()  # Its own copies, which `run` may be given other values for.

    def run(self, given: Mapping[int, Tensor] | None = None) -> Any:
        """`given` has values for stand-ins that no call computes, by id."""
        values = dict(given or {})

        def filled(tree: Any) -> Any:
            return map_tensors(lambda tensor: values.get(id(tensor), tensor), tree)

        for call in self.calls:
            result = call.function(*filled(call.args), **filled(call.kwargs))
            values.update(zip(map(id, tensors_in(call.result)), tensors_in(result), strict=True))
        return filled(self.output)

    def part(self, output: Any, given: Container[int] = ()) -> Script:
        """The calls that compute some of the stand-ins from those that are given, by id."""
        needed, calls = set(map(id, tensors_in(output))), []
        for call in reversed(self.calls):
            if any(id(t) in needed and id(t) not in given for t in tensors_in(call.result)):
                needed.update(map(id, tensors_in((call.args, call.kwargs))))
                calls.append(call)
        return Script(calls[::-1], output, self.nbytes)

    def tensors(self) -> Iterator[Tensor]:
        """All that it reads: constants and stand-ins."""
        return tensors_in(([(call.args, call.kwargs) for call in self.calls], self.output))

    def outline(self) -> str:
        """The calls as text, with the tensors numbered as they appear and without their values."""
        names: dict[int, str] = {}
        calls = [(call.name, call.args, call.kwargs, call.result) for call in self.calls]
        tree = calls, list(tensors_in(self.output))
        return repr(map_tensors(lambda t: names.setdefault(id(t), f"#{len(names)}"), tree))


def record(
    forward: Callable[[], Any],
    trained: Sequence[Tensor],
    frozen: Sequence[Tensor],
    always: bool = False,
) -> Script | None:
    """None if a script might not do all that `forward` does, or unless `always` saves little."""
    recorder = Recorder(trained, frozen)
    with torch.enable_grad(), Tape(recorder.observe):
        output = forward()
    output = map_tensors(recorder.kept, output)
    if recorder.fault or not ((always or recorder.saves_work) and list(tensors_in(output))):
        return None
    return Script(recorder.calls, output, recorder.nbytes, [copy for _, copy in recorder.copies])


class Recorder:
    """`fault` is the first reason why its calls might not do all that was done."""

    def __init__(self, trained: Sequence[Tensor], frozen: Sequence[Tensor]) -> None:
        self.trained, self.frozen = set(map(id, trained)), set(map(id, frozen))
        # For each result: itself, so that its id stays its own, its autograd node and its stand-in.
        self.results: dict[int, tuple[Tensor, Any, Tensor]] = {}
        self.shapes: dict[int, torch.Size] = {}  # By the id of the stand-in.
        self.copies: list[tuple[Tensor, Tensor]] = []  # Each constant, and the script's copy.
        self.calls: list[Call] = []
        self.fault, self.saves_work, self.nbytes = "", False, 0

    def observe(self, call: Call) -> None:
        inputs = list(tensors_in((call.args, call.kwargs)))
        uses_backbone = any(id(tensor) in self.frozen for tensor in inputs)
        if call.name in METADATA or not any(map(self.varies, inputs)):
            self.saves_work |= uses_backbone
            return
        results, name = list(tensors_in(call.result)), f"`{call.name.strip('_')}`"
        self._require(results, f"{name} reads or writes entries of a result, out of our sight")
        self._require(torch.is_grad_enabled(), f"{name} runs in a custom Function, or in no_grad()")
        # As with LoRA. A script would then have too much to keep.
        has_layer = any(id(tensor) in self.frozen and tensor.ndim > 1 for tensor in inputs)
        self._require(not has_layer, f"{name} applies a frozen layer after a trained one")
        for result in results:
            if any(result is tensor for tensor in inputs):  # Changed in place, or passed through.
                self._require(id(result) in self.results, f"{name} changes a tensor in place")
                self.results[id(result)] = result, result.grad_fn, self.kept(result, False)
        args, kwargs = map_tensors(self.kept, (call.args, call.kwargs))
        self.calls.append(Call(call.function, args, kwargs, map_tensors(self.start, call.result)))

    def start(self, tensor: Tensor) -> Tensor:
        """Follow a tensor from now on. It returns the stand-in."""
        stand_in = torch.empty(0, dtype=tensor.dtype, device="cpu")
        self.results[id(tensor)] = tensor, tensor.grad_fn, stand_in
        self.shapes[id(stand_in)] = tensor.shape
        return stand_in

    def kept(self, tensor: Tensor, checks: bool = True) -> Tensor:
        if id(tensor) in self.results:
            _, node, stand_in = self.results[id(tensor)]
            self._require(tensor.grad_fn is node or not checks, "a view is changed in place")
            return stand_in
        if id(tensor) in self.trained or id(tensor) in self.frozen:
            return tensor
        self._require(not tensor.requires_grad, "scripted or custom code uses the parameters")
        self.nbytes += tensor.numel() * tensor.element_size()
        self.copies.append((tensor, tensor.clone()))
        return self.copies[-1][1]

    def varies(self, tensor: Tensor) -> bool:
        return tensor.requires_grad or id(tensor) in self.results

    def _require(self, holds: object, fault: str) -> None:
        self.fault = self.fault or ("" if holds else fault)
