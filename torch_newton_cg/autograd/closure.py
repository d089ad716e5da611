"""The oracle for a closure: a sum of one term, which may be another batch at every step."""

from __future__ import annotations

import contextlib
import functools
import math
import threading
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from numpy.random import Generator
from torch import Tensor, nn
from torch.nn.parallel import DistributedDataParallel

from ..core.devices import widened
from ..core.errors import StaleClosure
from ..core.flat import FlatParameters, set_gradients
from ..core.protocols import Change, Gradient, Line, Meter, Sample
from ..core.settings import ignoring
from ..core.vectors import norm
from ..data.shards import Ranks
from ..method.abilities import Clamping
from ..method.float64 import Estimate, PreciseLoss
from ..method.penalty import Penalty
from ..method.point import Point
from ..method.system import Preconditioner
from ..tracing.validation import check_no_broadcast, check_scalar
from ..tracing.widening import Widening
from .check_triggers import doubt
from .clamps import blocked
from .domain import value_or_nan
from .float64 import PreciseGraphs, failure_in_float64
from .graphs.curvature import GraphCurvature
from .graphs.graph import Graph, Recording, loss_gradient
from .preconditioners.choice import for_graphs
from .replay import Replay

NO_GRAPH = (
    "The closure's loss does not depend on any parameter that requires a gradient. Compute it "
    "inside the closure, without no_grad(), detach() or item()."
)
OUTSIDE_GRADIENTS = (
    "Newton-CG takes its derivatives from the closure's own graph, so it cannot use gradients that "
    "were scaled or accumulated elsewhere. Call backward() on each micro-batch inside one closure, "
    'without GradScaler. Or take the batch step: name no parts, and leave out batches="fixed".'
)
STALE = (
    "The closure uses a forward pass that ran outside it, so its loss does not follow the "
    "parameters. Call the model inside the closure."
)


@dataclass(frozen=True)
class Evaluation:
    graph: Graph
    loss: float  # The mean over the ranks.
    pieces: Sequence[Tensor | None] | None  # The gradient, if it has been computed.


class Modules:
    """Finds the modules that a closure runs: their buffers for `replay`, and DDP's ranks."""

    def __init__(self, replay: Replay) -> None:
        self.replay, self.ranks = replay, Ranks()
        self.may_run_out = False  # Under DDP's `join`, a rank may have stopped taking steps.

    @contextlib.contextmanager
    def meeting(self) -> Iterator[None]:
        meet = functools.partial(self._meet, threading.get_ident())
        hook = nn.modules.module.register_module_forward_pre_hook
        with ignoring(".*global hooks on modules"), hook(meet):
            yield

    def _meet(self, thread: int, module: nn.Module, _: Any) -> None:
        if thread != threading.get_ident():  # The hook is global.
            return
        self.replay.watch(module)
        if isinstance(module, DistributedDataParallel):
            self.ranks = Ranks(module.process_group)
            self.may_run_out = module._join_config.enable


class Closure:
    """Runs a closure of either style: one that returns its loss, or one that calls backward()."""

    def __init__(
        self, function: Callable[[], Any], parameters: FlatParameters, replay: Replay
    ) -> None:
        self.function, self.parameters, self.replay = function, parameters, replay
        self.modules = Modules(replay)
        device = parameters.tensors[0].device.type
        # The step turns autocast off for its own algebra. A cached cast would outlive a trial.
        self.autocast = functools.partial(
            torch.autocast,
            device,
            dtype=torch.get_autocast_dtype(device),
            enabled=torch.is_autocast_enabled(device),
            cache_enabled=False,
        )
        self.has_filled_gradients = False
        self.mode: Any = contextlib.nullcontext()

    @property
    def ranks(self) -> Ranks:
        return self.modules.ranks

    def first(self) -> Evaluation:
        """The evaluation that also finds the modules which the closure runs."""
        with self.modules.meeting():
            evaluation = self.evaluate(differentiate=True)
        for call in evaluation.graph.calls:
            if "loss" in call.name:
                check_no_broadcast(call)
        return evaluation

    def evaluate(self, differentiate: bool) -> Evaluation:
        tensors = self.parameters.tensors
        losses: list[Tensor] = []
        pieces: Sequence[Tensor | None] | None = None

        def backward(loss: Tensor, run: Callable[[bool], None]) -> None:
            nonlocal pieces
            if not holds_gradients(tensors):  # zero_grad() has dropped any earlier losses.
                losses.clear()
            elif not losses:
                raise RuntimeError(
                    "The parameters already hold gradients when the closure calls backward(). If "
                    f"they are left over, call zero_grad() first. {OUTSIDE_GRADIENTS}"
                )
            losses.append(check_scalar(loss, "The closure"))
            self.has_filled_gradients = True
            with torch.autocast(loss.device.type, enabled=False):
                run(True)
            if differentiate:  # Copies, since the closure may go on to clip them.
                pieces = [None if t.grad is None else t.grad.detach().clone() for t in tensors]

        self.clear_gradients()
        recording = Recording(tensors, backward)
        with self.replay.evaluation(), torch.enable_grad():
            with self.autocast(), recording.tape, self.mode:
                returned = self.function()
            loss = functools.reduce(torch.add, losses) if losses else returned
        if not check_scalar(loss, "The closure").requires_grad and differentiate:
            raise ValueError(NO_GRAPH)
        value = loss.item()
        if len(losses) == 1 and differs(value, returned):
            raise RuntimeError(
                f"The closure returns {returned.item():g} but calls backward() on {value:g}. "
                + OUTSIDE_GRADIENTS
            )
        if differentiate and not losses:
            pieces = loss_gradient(loss, self.parameters)
        mean = self.ranks.total(value)[0] / self.ranks.count
        return Evaluation(Graph(loss, recording, self.parameters), mean, pieces)

    def gradient(self, evaluation: Evaluation) -> Tensor:
        total = self.ranks.sum(self.parameters.join(evaluation.pieces or ()))
        return total if self.ranks.count == 1 else total / self.ranks.count

    def unmasked(self, evaluation: Evaluation) -> Tensor | None:
        """Just after an evaluation: 0 where a hook or the closure zeroes the gradient, else 1."""
        parameters, tensors = self.parameters, self.parameters.tensors
        gradient = parameters.join(evaluation.pieces or ())
        kept = torch.ones_like(gradient)
        if not gradient.all():
            kept = parameters.unmasked()
        if self.has_filled_gradients and holds_gradients(tensors):
            kept = kept * ((parameters.join(t.grad for t in tensors) != 0) | (gradient == 0))
        return None if kept.all() else (kept != 0).to(gradient.dtype)

    def clear_gradients(self) -> None:
        if self.has_filled_gradients:
            set_gradients(self.parameters.tensors)


def holds_gradients(parameters: Sequence[Tensor]) -> bool:
    return any(p.grad is not None and p.grad.to_dense().any() for p in parameters)


def differs(differentiated: float, returned: Any) -> bool:
    """Whether a closure returns another loss than the one on which it has called backward()."""
    if not (isinstance(returned, Tensor) and returned.numel() == 1):
        return False
    return abs(differentiated - returned.item()) > 0.02 * abs(returned.item())


class ClosurePoint(Point, Clamping):
    """A closure's oracle lives for one step and has one point, so this class is both."""

    size, is_random = 1, False

    def __init__(self, closure: Closure, without_products: Callable[[str], None]) -> None:
        self.closure, self.without_products = closure, without_products
        self.parameters = closure.parameters
        self.fingerprint = ""
        self.taken = math.nan  # The loss at the last trial of the line search.
        self.edited: Tensor | None = None  # Where that trial has put the parameters, if it has.
        self.edits = False  # Whether any trial has changed them.

    @functools.cached_property
    def start(self) -> Evaluation:
        return self.closure.first()

    @functools.cached_property
    def unmasked(self) -> Tensor | None:
        return self.closure.unmasked(self.start)

    @property
    def used(self) -> list[bool]:
        ranks, pieces = self.closure.ranks, self.start.pieces or ()
        return [count > 0 for count in ranks.total(*(piece is not None for piece in pieces))]

    def at(self, x: Tensor, meter: Meter, rng: Generator, trail: object = None) -> ClosurePoint:
        self.x, self.meter, self.rng = x, meter, rng
        return self

    def loss(self) -> float:
        return self.start.loss

    def gradient(self, sample: Sample) -> Gradient:
        self.meter.charge(1)
        value = self.closure.gradient(self.start)
        value = value if self.unmasked is None else value * self.unmasked
        return Gradient(1, self.start.loss, value)

    def curvature(self, sample: Sample, gauss_newton: bool) -> GraphCurvature:
        closure, graphs = self.closure, [(1 / self.closure.ranks.count, self.start.graph)]

        def gradient_at(x: Tensor) -> Tensor:
            with self.parameters.holding(x, self.x):
                return closure.gradient(closure.evaluate(differentiate=True))

        return GraphCurvature(
            graphs=lambda: graphs,
            gradient_at=gradient_at,
            without_products=self.without_products,
            x=self.x,
            parameters=self.parameters,
            gauss_newton=gauss_newton,
            size=1,
            meter=self.meter,
            ranks=closure.ranks,
            rng=self.rng,
        )

    def line(self, direction: Tensor, sample: Sample) -> Line:
        searching = math.isnan(self.taken)  # The stop test may ask for another line afterwards.

        def change(t: float) -> Change:
            self.meter.charge(1)
            loss, edited = self._try(self.x + t * direction)
            if searching:
                self.taken, self.edited = loss, edited
            return Change(loss - self.start.loss)

        return change

    def settled(self, x: Tensor, was_tried: bool) -> Tensor:
        if not was_tried:
            self.taken, self.edited = self._try(x)
        return x if self.edited is None else self.edited

    def unblocked(self, penalty: Penalty) -> Tensor:
        gradient = penalty.added_to(self.closure.gradient(self.start), self.x)
        return (~blocked(self.x, gradient, lambda x: self._try(x)[1])).to(gradient.dtype)

    def doubt(self, estimate: Estimate) -> str | None:
        return doubt(estimate)

    def precise(self) -> PreciseLoss | str:
        closure = self.closure

        def make(widening: Widening, x: Tensor) -> Point:
            wide = Closure(closure.function, widening.parameters, closure.replay)
            wide.mode, wide.modules = widening, closure.modules
            return ClosurePoint(wide, lambda _: None).at(x, self.meter, self.rng)

        if closure.ranks.count > 1:
            return "DistributedDataParallel sums only its own parameters' gradients"
        if closure.replay.start.has_advanced():
            return "the closure draws random numbers"
        graphs = PreciseGraphs(make, self.parameters, 1, closure.ranks, gauss_newton=False)
        trial: Any = graphs.point(widened(self.x))
        return failure_in_float64(lambda: trial.used, self.used) or graphs

    def _try(self, x: Tensor) -> tuple[float, Tensor | None]:
        """The loss at x, and the parameters afterwards if the closure has changed them."""
        if not math.isfinite(norm(x)):
            return math.nan, None
        with self.parameters.holding(x, self.x):
            written = self.parameters.read()
            loss = value_or_nan(self._trial_loss, math.nan, self.closure.ranks)
            after = self.parameters.read()
        if torch.equal(after, written):
            return loss, None
        self.edits = True
        return loss, after

    def _trial_loss(self) -> float:
        trial = self.closure.evaluate(differentiate=False)
        if trial.loss == self.start.loss and trial.graph.shares_work_with(self.start.graph):
            raise StaleClosure(STALE)
        return trial.loss

    def preconditioner(self, curvature: GraphCurvature) -> Preconditioner:
        return for_graphs(curvature)
