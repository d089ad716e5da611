"""One batch through the model and its loss, split into the linear maps and all that follows."""

from __future__ import annotations

import functools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from ....data.batch import Batch, map_tensors, tensors_in
from ....tracing.script import Recorder, Script
from ....tracing.tape import METADATA, RESHAPES, Call, Tape
from ....tracing.task import Task, with_offsets
from ..errors import NoHead
from .maps import Axes, Map, as_map

TRANSPOSES = frozenset(("T", "mT", "t", "transpose", "permute"))


@dataclass(frozen=True)
class Applied:
    """A map, with the stand-ins for its logits and its weight in the script."""

    map: Map
    logits: Tensor
    weight: Tensor
    parameter: int  # The weight's place among the trained parameters.
    outputs: int


@dataclass(frozen=True)
class Trace:
    """The script's inputs are the maps' logits and the trained parameters, named by stand-ins."""

    batch: Batch  # As it was read, and not as the model may have left it.
    maps: list[Applied]
    script: Script
    parameters: list[Tensor]
    output: Any
    loss: Tensor | None  # None if the loss does something that a script cannot repeat.
    in_model: int  # The number of calls before the loss's.
    value: Tensor  # The loss, as the model itself has given it.
    target: Any  # As the loss has got it.
    shapes: dict[int, torch.Size]  # Of each stand-in's tensor.
    untouched: set[int]  # The script's constants that are the batch's own tensors, or reshapes.
    works_in_model: bool  # Whether the model computes anything but the script and reshapes.
    works_in_loss: bool
    reads_batch: bool  # Whether the one map's inputs are the batch's own, or a reshape.

    def run(self, wanted: Any, given: Mapping[int, Tensor]) -> Any:
        return self.script.part(wanted, given).run(given)


def is_reshape(call: Call) -> bool:
    if call.name == "__getitem__":  # As in output[:, 0] or y[:, None].
        index = call.args[1] if isinstance(call.args[1], tuple) else call.args[1:]
        return all(isinstance(item, int | slice | type(None) | type(...)) for item in index)
    return call.name in RESHAPES


def traced(
    task: Task,
    parameters: Sequence[Tensor],
    batch: Batch,
    first_row: int,
    axes: dict[Any, Axes],
    offsets: Tensor | None,
) -> Trace:
    """`axes` keeps what has been found out about each call, for the next batches."""
    fed = task.fed(batch)
    watcher = _Watcher(task, parameters, fed, axes)
    recorder = watcher.recorder
    with torch.enable_grad():
        with Tape(watcher.observe):
            output = with_offsets(task.output(fed), offsets)
        kept_output = map_tensors(recorder.kept, output)
        if refusal := watcher.refusal or recorder.fault:
            raise NoHead(refusal)
        in_model, works_in_model, watcher.works = len(recorder.calls), watcher.works, False
        target = map_tensors(Tensor.clone, fed.target)
        loss = task.checked_loss(output, fed, watcher.observe, first_row)
    if watcher.refusal or not watcher.maps:
        raise NoHead(watcher.refusal or watcher.without_maps())
    kept_loss = recorder.kept(loss)
    inputs = watcher.maps[0].map.inputs
    return Trace(
        batch=batch,
        maps=watcher.maps,
        script=Script(recorder.calls, None, recorder.nbytes),
        parameters=watcher.stand_ins,
        output=kept_output,
        loss=None if recorder.fault else kept_loss,
        in_model=in_model,
        value=loss.detach(),
        target=target,
        shapes=recorder.shapes,
        untouched={id(copy) for given, copy in recorder.copies if id(given) in watcher.own},
        works_in_model=works_in_model,
        works_in_loss=watcher.works,
        reads_batch=len(watcher.maps) == len(fed.inputs) == 1 and id(inputs) in watcher.own,
    )


class _Watcher:
    def __init__(
        self, task: Task, parameters: Sequence[Tensor], batch: Batch, axes: dict[Any, Axes]
    ) -> None:
        frozen = [p for p in task.model.parameters() if not p.requires_grad]
        self.recorder, self.axes = Recorder((), frozen), axes
        self.task, self.parameters = task, parameters
        self.stand_ins = [self.recorder.start(p) for p in parameters]
        self.views = {id(p): place for place, p in enumerate(parameters)}
        # The batch's tensors and their reshapes. TorchScript makes tensors with no call showing.
        self.own = {id(tensor): tensor for tensor in tensors_in((batch.inputs, batch.target))}
        self.maps: list[Applied] = []
        self.first_use: tuple[Call, int] | None = None  # Of a parameter, in anything but a map.
        self.product: Call | None = None  # The last elementwise one with a parameter.
        self.works, self.refusal = False, ""

    def observe(self, call: Call) -> None:
        if call.name in METADATA or self.refusal:
            return
        call = self._with_product(call)
        inputs = list(tensors_in((call.args, call.kwargs)))
        # `x.type_as(z)` and `z.new_tensor(x)` read only the dtype and the device of z.
        read = inputs[:1] if call.name in ("to", "type_as") else inputs
        if not any(map(self.recorder.varies, read[1:] if call.name == "new_tensor" else read)):
            if is_reshape(call) and id(call.args[0]) in self.own and _keeps_values(call):
                self.own[id(call.result)] = call.result
            else:
                self.works = True
            return
        trained = [tensor for tensor in inputs if self._is_trained(tensor)]
        if trained and self._is_view(call):
            if call.result is call.args[0]:
                return
            self.views[id(call.result)] = self.views[id(call.args[0])]
        elif trained and (found := self._as_map(call, trained, inputs)):
            return self._add(found, call.result)
        elif trained:
            self._note_use(call, trained)
        self.recorder.observe(call)

    def without_maps(self) -> str:
        if self.first_use is None:
            return "no call that we can watch uses the trained parameters"
        call, place = self.first_use
        name = name_of(self.task, self.parameters[place])
        return f"`{call.name.strip('_')}` uses {name}, and is no linear map of frozen inputs"

    def _is_trained(self, tensor: Tensor) -> bool:
        return id(tensor) in self.views

    def _is_view(self, call: Call) -> bool:
        is_view = is_reshape(call) or call.name in TRANSPOSES
        if not (is_view and self._is_trained(call.args[0]) and _keeps_size(call)):
            return False
        return call.result.dtype == call.args[0].dtype

    def _as_map(self, call: Call, trained: list[Tensor], inputs: list[Tensor]) -> Map | None:
        ranks = tuple(tensor.ndim for tensor in inputs)
        key = len(self.maps), call.name, self.views[id(trained[0])], ranks
        found = as_map(call, self._is_trained, self.axes.get(key))
        if found:
            self.axes[key] = found.axes
        return found

    def _add(self, found: Map, result: Tensor) -> None:
        """In the script, the map's result comes from its logits."""
        token, recorder = torch.empty(0, device="cpu"), self.recorder
        outputs, place = len(found.axes.matrix(found.weight)), self.views[id(found.weight)]
        self.maps.append(
            Applied(found, recorder.start(token), recorder.kept(found.weight), place, outputs)
        )
        recorder.observe(
            Call(found.without_data().result, (token, found.bias), {}, result, result.grad_fn)
        )

    def _note_use(self, call: Call, trained: list[Tensor]) -> None:
        """A vector may be a bias, which only its effect will show. A matrix cannot."""
        matrices = [tensor for tensor in trained if sum(size > 1 for size in tensor.shape) > 1]
        is_detached = not any(result.requires_grad for result in tensors_in(call.result))
        if matrices or is_detached or self.first_use is None:
            self.first_use = call, self.views[id((matrices or trained)[0])]
        self.refusal = self.without_maps() if matrices or is_detached else ""
        self.product = call if call.name.strip("_") in ("mul", "rmul") else None

    def _with_product(self, call: Call) -> Call:
        """`(x * w).sum(-1)` as one call."""
        product = self.product
        if not (product and call.name == "sum" and call.args[0] is product.result):
            return call

        @functools.wraps(call.function)
        def summed(*factors: Tensor) -> Tensor:
            return call.function(product.function(*factors), *call.args[1:], **call.kwargs)

        return replace(call, function=summed, args=product.args, kwargs={})


def _keeps_size(call: Call) -> bool:
    return isinstance(call.result, Tensor) and call.result.numel() == call.args[0].numel()


def _keeps_values(call: Call) -> bool:
    """Rounding to float32 passes, since the features and targets are read in the head's dtype."""
    if not _keeps_size(call):
        return False
    before, after = call.args[0].dtype, call.result.dtype
    return after == torch.float32 or torch.promote_types(before, after) == after


def name_of(task: Task, parameter: Tensor) -> str:
    names = (name for name, p in task.model.named_parameters() if p is parameter)
    return next(names, "a parameter")
