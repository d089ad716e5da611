"""The oracle for a closure: a sum of one term, which may be another batch at every step."""

from __future__ import annotations

import functools
import math
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from numpy.random import Generator
from torch import Tensor, nn
from torch.nn.parallel import DistributedDataParallel

from ..core.flat import FlatParameters
from ..core.protocols import Change, Gradient, Line, Meter, Sample
from ..core.vectors import norm
from ..data.shards import Ranks
from ..method.point import Point
from ..method.system import Preconditioner
from ..tracing.validation import check_no_broadcast, check_scalar
from .curvature import GraphCurvature
from .graph import Graph, Recording, loss_gradient
from .preconditioners.choice import for_graphs
from .replay import Replay

OUTSIDE_GRADIENTS = (
    "NewtonCG takes its derivatives from the closure's own graph, so it cannot use gradients that "
    "were scaled or accumulated elsewhere. Turn off GradScaler (bfloat16 needs none) and gradient "
    "accumulation, or call backward() on each micro-batch inside one closure."
)


@dataclass(frozen=True)
class Evaluation:
    graph: Graph
    loss: float  # The mean over the ranks.
    pieces: Sequence[Tensor | None] | None  # The gradient, if the closure has asked for it.


class Closure:
    """Runs a closure of either style: one that returns its loss, or one that calls backward()."""

    def __init__(
        self, function: Callable[[], Any], parameters: FlatParameters, replay: Replay
    ) -> None:
        self.function, self.parameters, self.replay = function, parameters, replay
        self.ranks = Ranks()
        device = parameters.tensors[0].device.type
        # The step turns autocast off for its own algebra. A cached cast would outlive a trial.
        self.autocast = functools.partial(
            torch.autocast,
            device,
            dtype=torch.get_autocast_dtype(device),
            enabled=torch.is_autocast_enabled(device),
            cache_enabled=False,
        )
        self.shown: Sequence[Tensor | None] | None = None

    def first(self) -> Evaluation:
        """The evaluation that also finds the modules which the closure runs."""

        def meet(module: nn.Module, _: Any) -> None:
            self.replay.watch(module)
            if isinstance(module, DistributedDataParallel):
                self.ranks = Ranks(module.process_group)

        with nn.modules.module.register_module_forward_pre_hook(meet), warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".*global hooks on modules")
            evaluation = self.evaluate(differentiate=True)
        for call in evaluation.graph.calls:
            if "loss" in call.name:
                check_no_broadcast(call)
        return evaluation

    def evaluate(self, differentiate: bool) -> Evaluation:
        losses: list[Tensor] = []
        sums: list[Tensor | None] = [None] * len(self.parameters.tensors)

        def backward(loss: Tensor) -> None:
            if differentiate and self.shown is None and not losses:
                self._check_no_gradients()
            losses.append(check_scalar(loss, "The closure"))
            if differentiate:
                with torch.autocast(loss.device.type, enabled=False):
                    pairs = zip(sums, loss_gradient(loss, self.parameters), strict=True)
                    sums[:] = [a if b is None else b if a is None else a + b for a, b in pairs]
                self.shown = sums
            # The closure may go on to log or clip .grad. It gets copies, of the last gradient.
            for tensor, piece in zip(self.parameters.tensors, self.shown or (), strict=False):
                tensor.grad = None if piece is None else piece.detach().clone()

        recording = Recording(self.parameters, backward)
        with self.replay.evaluation(), torch.enable_grad():
            with self.autocast(), recording.tape:
                returned = self.function()
            loss = functools.reduce(torch.add, losses) if losses else returned
        check_scalar(loss, "The closure")
        if not loss.requires_grad and differentiate:
            raise ValueError(
                "The closure's loss does not depend on any parameter that requires a gradient. "
                "Compute it inside the closure, without no_grad(), detach() or item()."
            )
        value = loss.item()
        if len(losses) == 1 and isinstance(returned, Tensor) and returned.numel() == 1:
            _check_unscaled(value, returned.item())
        pieces: Sequence[Tensor | None] | None = sums if losses else None
        if differentiate and not losses:
            pieces = loss_gradient(loss, self.parameters)
        mean = self.ranks.total(value)[0] / self.ranks.count
        return Evaluation(Graph(loss, recording, self.parameters), mean, pieces)

    def gradient(self, evaluation: Evaluation) -> Tensor:
        total = self.ranks.sum(self.parameters.join(evaluation.pieces or ()))
        return total if self.ranks.count == 1 else total / self.ranks.count

    def clear_gradients(self) -> None:
        if self.shown is not None:
            for tensor in self.parameters.tensors:
                tensor.grad = None

    def _check_no_gradients(self) -> None:
        if any(t.grad is not None and t.grad.to_dense().any() for t in self.parameters.tensors):
            raise RuntimeError(
                "The parameters already hold gradients when the closure calls backward(). If they "
                f"are left over, call zero_grad() first. {OUTSIDE_GRADIENTS}"
            )


def _check_unscaled(differentiated: float, returned: float) -> None:
    if math.isfinite(returned) and abs(differentiated - returned) > 0.02 * abs(returned):
        raise RuntimeError(
            f"The closure returns {returned:g} but calls backward() on {differentiated:g}. "
            + OUTSIDE_GRADIENTS
        )


class ClosurePoint(Point):
    """A closure's oracle lives for one step and has one point, so this class is both."""

    size = 1

    def __init__(self, closure: Closure, without_products: Callable[[str], None]) -> None:
        self.closure, self.without_products = closure, without_products
        self.parameters = closure.parameters
        self.fingerprint = ""
        self.taken = math.nan  # The loss at the last trial of the line search.

    @functools.cached_property
    def start(self) -> Evaluation:
        return self.closure.first()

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
        return Gradient(1, self.start.loss, self.closure.gradient(self.start))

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
            x, loss = self.x + t * direction, math.nan
            if math.isfinite(norm(x)):
                with self.parameters.holding(x, self.x):
                    loss = self.closure.evaluate(differentiate=False).loss
            if searching:
                self.taken = loss
            return Change(loss - self.start.loss)

        return change

    def preconditioner(self, curvature: GraphCurvature) -> Preconditioner:
        return for_graphs(curvature)
