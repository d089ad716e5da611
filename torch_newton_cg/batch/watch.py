"""Runs a batch's closure once while watching it, for its loss, its gradient and its curvature."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Callable, Sequence
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from ..autograd.closure import Modules, differs, holds_gradients
from ..autograd.graphs.convex_terms import TERMS
from ..autograd.graphs.graph import Graph, Recording
from ..autograd.replay import Replay
from ..core.flat import FlatParameters
from ..core.settings import PLAIN_ATTENTION, UNCOMPILED
from ..tracing.tape import Call
from ..tracing.validation import check_no_broadcast
from .sharding import has_other_ranks

# Only unfused attention has a second derivative. It stores a number for each pair of tokens, so
# for longer sequences than this it could exhaust the memory.
LONGEST_ATTENTION = 512


class Watch:
    """The closure's `backward()` calls run as they always do, and the watch looks on.

    Args:
        parameters: The optimizer's.
        direction: Gives the step along which to measure the curvature, if that is wanted.
        keeps_gradient: Whether to copy the gradient, before the closure can clip it.
    """

    def __init__(
        self,
        parameters: Sequence[Tensor],
        direction: Callable[[], dict[Tensor, Tensor]] | None,
        keeps_gradient: bool,
    ) -> None:
        self.parameters, self.direction, self.keeps_gradient = parameters, direction, keeps_gradient
        self.replay = Replay(parameters[0].device)
        self.modules = Modules(self.replay)
        self.loss = math.nan  # The sum of the losses in the gradient, averaged over the ranks.
        self.gradient: Tensor | None = None  # None unless it is the gradient of `loss` alone.
        self.curvature, self.probed_loss = math.nan, math.nan
        self.can_probe = True
        self.uses_autocast = False
        self._losses: list[float] = []
        self._calls: Recording | None = None

    def run(self, closure: Callable[[], Any]) -> Any:
        """`closure` must call `backward()`. After an error, buffers and generators are restored."""
        watched = TERMS if self.direction else ()
        self._calls = Recording((), self._backward, watched, self._check)
        try:
            with contextlib.ExitStack() as stack:
                # Compiled code has no second derivative, and would be compiled again for the tape.
                stack.enter_context(UNCOMPILED)
                if self.direction:
                    stack.enter_context(PLAIN_ATTENTION)
                with self.replay.evaluation(), self.modules.meeting(), self._calls.tape:
                    returned = closure()
        except BaseException:
            self.replay.undo()
            raise
        finally:
            self._calls = None
        if len(self._losses) == 1 and differs(self._losses[0], returned):
            self.gradient = None
        if self.modules.may_run_out:
            self.gradient, self.can_probe = None, False
        else:
            self._average_over_ranks()
        return returned

    def _check(self, call: Call) -> None:
        self.uses_autocast |= torch.is_autocast_enabled(self.parameters[0].device.type)
        if call.function is F.scaled_dot_product_attention:
            key = call.argument(1, "key")
            self.can_probe &= not key.is_nested and key.shape[-2] <= LONGEST_ATTENTION
        elif "loss" in call.name:
            check_no_broadcast(call)

    def _backward(self, loss: Tensor, run: Callable[[bool], None]) -> None:
        if not holds_gradients(self.parameters):
            self._losses.clear()
        elif not self._losses:  # They were accumulated outside the closure.
            self.keeps_gradient = False
        if self.direction and self.can_probe:
            self._probe(loss, self.direction())
        self.direction = None
        self._losses.append(loss.item())
        run(self.keeps_gradient)  # A closure that may be fixed is run again, as Newton-CG runs it.
        if self.keeps_gradient:
            trained = [p for p in self.parameters if p.requires_grad]
            self.gradient = FlatParameters(trained).join(p.grad for p in trained)

    def _probe(self, loss: Tensor, direction: dict[Tensor, Tensor]) -> None:
        assert self._calls is not None
        direction = {p: piece for p, piece in direction.items() if p.requires_grad}
        # Without DDP's process group the ranks could not agree on the curvature.
        can_agree = self.modules.ranks.count > 1 and not self.modules.may_run_out
        self.can_probe = bool(direction) and (can_agree or not has_other_ranks())
        if self.can_probe:
            graph = Graph(loss, self._calls, FlatParameters(list(direction)))
            try:
                with torch.autocast(loss.device.type, enabled=False):
                    self.curvature = graph.curvature_along(list(direction.values()))
                self.probed_loss = loss.item()
            except Exception:  # The user's hooks run too. Training can go on without probes.
                self.can_probe = False

    def _average_over_ranks(self) -> None:
        ranks, loss = self.modules.ranks, sum(self._losses) if self._losses else math.nan
        sums = ranks.total(loss, self.curvature, self.probed_loss, not self.can_probe)
        self.loss, self.curvature, self.probed_loss = (value / ranks.count for value in sums[:3])
        self.can_probe = not sums[3]
