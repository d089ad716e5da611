"""Making every evaluation of the model within one step repeatable."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator

import torch
from torch import Tensor, nn
from torch.nn.parameter import is_lazy

from ..core.devices import RandomState


class Replay:
    """Gives every evaluation in a step the same dropout masks and the same buffers to start from.

    After the step, the random state and the buffers are as the first evaluation left them. So the
    masks change, and BatchNorm's statistics advance, once per step.
    """

    def __init__(self, device: torch.device) -> None:
        self.device = device
        self.start = RandomState(device)
        self.is_used = False
        self.end: RandomState | None = None
        self.before: dict[tuple[nn.Module, str], Tensor] = {}
        self.after: dict[tuple[nn.Module, str], Tensor] = {}

    def watch(self, module: nn.Module) -> None:
        """Save the module's own buffers, before it first runs."""
        if module.training:
            for name, buffer in module.named_buffers(recurse=False):
                if (module, name) not in self.before and not is_lazy(buffer):
                    self.before[module, name] = buffer.detach().clone()

    @contextlib.contextmanager
    def evaluation(self, counts: bool = True) -> Iterator[None]:
        """Wrap one evaluation. Only the first with `counts=True` has lasting side effects."""
        self.undo()
        self.is_used = True
        yield
        if counts and self.end is None:
            self.end = RandomState(self.device)
            self.after = {key: getattr(*key).detach().clone() for key in self.before}

    def undo(self) -> None:
        self.start.restore()
        self.undo_buffers()

    def undo_buffers(self) -> None:
        _write(self.before)

    def finish(self) -> None:
        if self.is_used:
            (self.end or self.start).restore()
            _write(self.after or self.before)


def _write(values: dict[tuple[nn.Module, str], Tensor]) -> None:
    for key, value in values.items():
        buffer = getattr(*key)
        if buffer.shape == value.shape and not buffer.is_sparse and not torch.equal(buffer, value):
            buffer.data.copy_(value)  # Through .data, which leaves the graphs that hold it valid.
