"""The oracle for any module and any mean-reduced loss, chunk by chunk."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Iterable, Iterator

import torch
from numpy.random import Generator
from torch import Tensor

from ..core.protocols import Change, Gradient, Line, Meter, Sample
from ..core.vectors import norm
from ..method.abilities import SingleLayer
from ..method.float64 import Estimate, PreciseLoss
from ..method.numerics.draws import uniform_sample
from ..method.penalty import Penalty
from ..method.point import Point
from ..method.system import Preconditioner
from ..tracing.widening import Widening
from .check_triggers import doubt
from .chunks import Chunk, Chunks
from .domain import value_or_nan
from .float64 import PreciseGraphs
from .graphs.curvature import GraphCurvature
from .graphs.graph import Graph, loss_gradient
from .preconditioners.choice import for_graphs
from .replay import Replay

# Per-row gradients are expensive in autograd. So variances are estimated from the spread between
# GROUPS groups of a sample, and kappa_g and kappa_H from PILOT_ROWS single rows.
GROUPS, PILOT_ROWS = 8, 32
# Those rows' largest norm is only an estimate of the bound on all rows, so it gets a margin.
PILOT_MARGIN = 2.0
POWER_ITERATIONS = 5
EDITED = (
    "The model changes its own parameters in forward(), as clamp_() or an Embedding's max_norm do, "
    "so its loss is not that of the step. Use a parametrization, or pass step() a closure, which "
    "may clamp them."
)


class AutogradOracle:
    """The oracle for one optimizer step. Each step needs a new one, with a new `Replay`."""

    def __init__(
        self, chunks: Chunks, replay: Replay, without_products: Callable[[str], None]
    ) -> None:
        self.chunks, self.replay, self.without_products = chunks, replay, without_products
        self.parameters, self.fingerprint = chunks.parameters, chunks.fingerprint
        self.size, self.is_random = chunks.task.shard.total, chunks.is_random

    def at(self, x: Tensor, meter: Meter, rng: Generator, trail: object = None) -> AutogradPoint:
        kind = SingleLayerPoint if self.chunks.single_layer else AutogradPoint
        return kind(self, x, meter, rng)


class AutogradPoint(Point):
    def __init__(self, oracle: AutogradOracle, x: Tensor, meter: Meter, rng: Generator) -> None:
        self.oracle, self.x, self.meter, self.rng = oracle, x, meter, rng
        self.chunks, self.parameters = oracle.chunks, oracle.parameters
        self.ranks = self.chunks.task.shard.ranks
        self.is_checked = oracle.size > 1 and not self.chunks.without_float64
        self._loss: float | None = None
        self._kept: list[tuple[float, Graph]] | None = None  # The gradient's, if on all rows.
        self._mean_square = math.inf  # Of the rows' gradients in the last sample.

    def loss(self) -> float:
        if self._loss is None:
            everything = Sample(self.oracle.size)
            self._loss = self._mean(self._values(self.x, everything))
        return self._loss

    def loss_or_nan(self) -> float:
        return value_or_nan(self.loss, math.nan, self.ranks)

    def gradient(self, sample: Sample) -> Gradient:
        self.meter.charge(sample.size)
        graphs: Iterable[tuple[float, Graph]] = self._graphs(self.x, self._groups(sample), True)
        if sample.rows is None and self.chunks.keeps_graphs:
            graphs = self._kept = list(graphs)
        gradient = self._gradient(graphs, sample.size)
        self._mean_square = gradient.mean_square
        if sample.rows is None:
            self._loss = gradient.loss
        return gradient

    def line(self, direction: Tensor, sample: Sample) -> Line:
        if sample.rows is None:
            start = self.loss()

            def exact_change(t: float) -> Change:
                values = self._values(self.x + t * direction, sample)
                return Change(self._mean(values) - start)

            return exact_change
        groups = list(self._groups(sample))
        before = self._values(self.x, sample, groups)

        def change(t: float) -> Change:
            after = self._values(self.x + t * direction, sample, groups)
            changes = [(mass, b - a) for (mass, a), (_, b) in zip(before, after, strict=False)]
            mean = self._mean(changes)
            variance = self._mean([(m, (c - mean) * (c - mean)) for m, c in changes])
            variance *= sample.size / max(self.ranks.total(len(changes))[0] - 1, 1)
            return Change(mean, variance, math.sqrt(variance))

        return change

    def curvature(self, sample: Sample, gauss_newton: bool) -> GraphCurvature:
        size, parameters = sample.size, self.parameters
        kept = self._kept if sample.rows is None else None
        self.meter.charge(0 if kept else size)
        holds_rows, holds_graphs = self.chunks.fits_memory(size)
        held = list(self.chunks.read(sample)) if holds_rows else None

        def read() -> Iterable[Chunk]:
            return self.chunks.read(sample) if held is None else held

        def graphs() -> Iterator[tuple[float, Graph]]:
            return self._graphs(self.x, read(), counts=False)

        kept = kept or (list(graphs()) if holds_graphs else None)
        (mass,) = self.ranks.total(sum(mass for mass, _ in (graphs() if kept is None else kept)))
        return GraphCurvature(
            graphs=lambda: ((m / mass, graph) for m, graph in (graphs() if kept is None else kept)),
            gradient_at=lambda x: self._gradient(self._graphs(x, read(), False), size).value,
            without_products=self.oracle.without_products,
            x=self.x,
            parameters=parameters,
            gauss_newton=gauss_newton,
            size=size,
            meter=self.meter,
            ranks=self.ranks,
            rng=self.rng,
        )

    def preconditioner(self, curvature: GraphCurvature) -> Preconditioner:
        return for_graphs(curvature)

    def doubt(self, estimate: Estimate) -> str | None:
        return doubt(estimate)

    def precise(self) -> PreciseLoss | str:
        oracle = self.oracle

        def make(widening: Widening, x: Tensor) -> Point:
            wide = AutogradOracle(self.chunks.widened(widening), oracle.replay, lambda _: None)
            return wide.at(x, self.meter, self.rng)

        is_linear = self.chunks.single_layer
        reason = self.chunks.without_float64
        return reason or PreciseGraphs(make, self.parameters, oracle.size, self.ranks, is_linear)

    def kappa_g(self, tight: bool) -> float:
        return self._kappa_g if tight else PILOT_MARGIN**2 * math.sqrt(self._mean_square)

    @functools.cached_property
    def _kappa_g(self) -> float:
        return self._pilot(
            lambda graph: norm(self.parameters.join(loss_gradient(graph.loss, self.parameters))), 1
        )

    def kappa_h(self) -> float:
        start = torch.from_numpy(self.rng.standard_normal(len(self.x))).to(self.x)

        def largest_eigenvalue(graph: Graph) -> float:
            vector = start
            for _ in range(POWER_ITERATIONS):
                vector = graph.product(vector / (norm(vector) or 1.0), gauss_newton=False)
            return norm(vector)

        return self._pilot(largest_eigenvalue, POWER_ITERATIONS)

    def _pilot(self, measure: Callable[[Graph], float], uses: int) -> float:
        if self.chunks.task.has_batch_statistics or not self.chunks.can_sample:
            return math.inf
        sample = uniform_sample(PILOT_ROWS, self.oracle.size, self.rng)
        self.meter.charge(uses * sample.size)
        graphs = self._graphs(self.x, self.chunks.read(sample, 1), counts=False)
        largest = self.ranks.max(max((measure(graph) for _, graph in graphs), default=0.0))
        return largest if sample.rows is None else PILOT_MARGIN * largest

    def _groups(self, sample: Sample) -> Iterable[Chunk]:
        return self.chunks.read(sample, None if sample.rows is None else -(-sample.size // GROUPS))

    def _graphs(
        self, x: Tensor, chunks: Iterable[Chunk], counts: bool
    ) -> Iterator[tuple[float, Graph]]:
        with self.parameters.holding(x, self.x), self.oracle.replay.evaluation(counts):
            for chunk in chunks:
                with torch.enable_grad():
                    mass, graph = self.chunks.evaluate(chunk)
                if mass:
                    yield mass, graph

    def _gradient(self, graphs: Iterable[tuple[float, Graph]], size: int) -> Gradient:
        total, sums = torch.zeros_like(self.x), torch.zeros(4, dtype=torch.float64, device="cpu")
        for mass, graph in graphs:
            piece = self.parameters.join(loss_gradient(graph.loss, self.parameters))
            total.add_(piece, alpha=mass / size)
            length = norm(piece)
            sums += sums.new_tensor([mass, mass * graph.loss.item(), mass * length * length, 1])
        mass, loss, squares, groups = self.ranks.sum(sums).tolist()
        if not mass:
            if size == self.oracle.size:
                raise ValueError("No row counts in the loss: every label is ignored or weighs 0.")
            return Gradient(size, 0.0, total, mass=0.0)
        mean = self.ranks.sum(total) * (size / mass)
        square = norm(mean) * norm(mean)
        variance = max(squares / mass - square, 0.0) * size / max(groups - 1, 1)
        return Gradient(size, loss / mass, mean, variance + square, mass)

    def _values(
        self, x: Tensor, sample: Sample, held: list[Chunk] | None = None
    ) -> list[tuple[float, float]]:
        """Each chunk's mass and mean loss."""
        self.meter.charge(sample.size)
        nan = [(1.0, math.nan)]
        if not math.isfinite(norm(x)):
            return nan

        def values() -> list[tuple[float, float]]:
            graphs = self._graphs(self.x, held or self.chunks.read(sample), counts=False)
            return [(mass, graph.loss.item()) for mass, graph in graphs]

        with self.parameters.holding(x, self.x):
            written = self.parameters.read()
            found = values() if x is self.x else value_or_nan(values, nan, self.ranks)
            if self.ranks.max(not torch.equal(self.parameters.read(), written)):
                raise ValueError(EDITED)
        return found

    def _mean(self, values: list[tuple[float, float]]) -> float:
        total, mass = self.ranks.total(sum(m * v for m, v in values), sum(m for m, _ in values))
        return total / mass if mass else 0.0


class SingleLayerPoint(AutogradPoint, SingleLayer):
    def sound_start(self, sample: Sample, penalty: Penalty) -> tuple[Tensor, float]:
        return (x := penalty.clamp(torch.zeros_like(self.x))), self._mean(self._values(x, sample))
