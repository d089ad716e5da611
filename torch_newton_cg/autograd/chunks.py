"""A finite sum in chunks that fit in memory, and the weight of each in the mean."""

from __future__ import annotations

import contextlib
import copy
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from ..core.flat import FlatParameters
from ..core.protocols import Sample
from ..data.batch import Batch, checksum, numbered, tensors_in
from ..data.rows import TensorRows
from ..data.shards import Ranks
from ..tracing.row_losses import mean_loss
from ..tracing.script import Script, record
from ..tracing.task import PROBE_ROWS, Task, with_offsets
from ..tracing.widening import Widening
from .domain import value_or_nan
from .graphs.graph import Graph, Recording, loss_gradient
from .model_checks import Findings, check_model

# With no batch size given, a chunk's graph is about this large.
CHUNK_BYTES, MAX_CHUNK_ROWS = 2**26, 2**14
# A graph grows by about this factor when it is differentiated with `create_graph=True`.
PRODUCT_OVERHEAD = 3
SAME_SHARE = 1e-13  # Two sums in float64 that agree so closely differ only by round-off.


@dataclass(frozen=True)
class Chunk:
    batch: Batch
    weights: Tensor | None
    offsets: Tensor | None
    script: Script | None = None  # If there is one, it replaces the model and its inputs.
    is_fed: bool = False  # Whether the batch is the model's own copy already.


def _of_rows(values: Tensor | None, rows: Tensor | slice | None) -> Tensor | None:
    return values if values is None or rows is None else values[rows]


class Chunks:
    """Construction runs the model on a few rows, to check the loss and to measure its graph."""

    def __init__(self, task: Task, parameters: Sequence[Tensor]) -> None:
        with task.shard.ranks.together():
            task = task.with_feed(max(parameters, key=Tensor.element_size))
        self.task, self.parameters = task, FlatParameters(parameters)
        self.mode: Any = contextlib.nullcontext()
        self.scripts: list[Chunk] | None = None
        self._copies: list[Chunk] = []
        ranks, found = task.shard.ranks, Findings([False] * len(parameters))
        with ranks.together():
            found = check_model(task, self.parameters) if len(task.rows) else found
        self.row_bytes, self.graph_bytes = ranks.max(found.row_bytes), ranks.max(found.graph_bytes)
        self.is_random = bool(ranks.max(found.is_random))
        fitting = min(max(CHUNK_BYTES / self.graph_bytes, PROBE_ROWS), MAX_CHUNK_ROWS)
        self.chunk_rows = task.batch_size or int(fitting)
        self.couples_rows = is_coupled = bool(
            ranks.max(found.loss_couples_rows or found.model_couples_rows)
        )
        if is_coupled:
            self._keep_rows_together(bool(ranks.max(found.loss_couples_rows)))
        with ranks.together():
            self.scripts = self._recorded()
        has_scripts = self.scripts is not None
        self.can_sample = not ranks.max(is_coupled or has_scripts or not task.rows.can_sample)

        is_in_memory = isinstance(task.rows, TensorRows) and self.fits_memory(task.shard.total)[0]
        self._keeps_copies = is_in_memory and not found.changes_batch
        self.keeps_graphs = self.fits_memory(task.shard.total)[1]  # From a gradient on all rows.
        self.without_float64 = next(filter(None, ranks.gather(found.without_float64)), None)
        self.used = self._used(found.reached)
        self.fingerprint = task.fingerprint([*found.evidence, repr(self.used)])
        sloped = frozenset.union(*ranks.gather(found.sloped))
        for k, p in enumerate(parameters):
            if p.numel() == 1 and k not in sloped and self.used[k] and not self.without_float64:
                self.used[k] = not self._is_ignored(k)
        used = {id(p) for p, is_used in zip(parameters, self.used, strict=True) if is_used}
        linear = (m for m in task.model.modules() if isinstance(m, nn.Linear))
        self.single_layer = any(used <= set(map(id, m.parameters(False))) for m in linear)

    @property
    def is_repeatable(self) -> bool:
        """Whether the loss is the same function in every step."""
        return not self.is_random and not self.task.has_batch_statistics

    def widened(self, widening: Widening) -> Chunks:
        chunks = copy.copy(self)
        chunks.parameters, chunks.mode = widening.parameters, widening
        chunks.keeps_graphs, widening.skips_thin_layers = False, True
        return chunks

    def fits_memory(self, rows: int) -> tuple[bool, bool]:
        """Whether a sample's batches fit the budget, and whether its graphs do."""
        budget = self.task.memory_budget * self.task.shard.ranks.count
        return rows * self.row_bytes <= budget, rows * self.graph_bytes * PRODUCT_OVERHEAD <= budget

    def read(self, sample: Sample, most_rows: int | None = None) -> Iterator[Chunk]:
        if sample.rows is not None or most_rows is not None:
            return self._read(self.task.shard.own(sample.rows), most_rows)
        if self.scripts is not None or not self._keeps_copies:
            return self._read(None, None) if self.scripts is None else iter(self.scripts)
        # Copying the rows for each evaluation would take longer than a linear model does.
        tensors = tensors_in([chunk.batch for chunk in self._copies])
        if not self._copies or any(tensor._version for tensor in tensors):
            chunks = self._read(None, None)
            self._copies[:] = [
                replace(c, batch=self.task.fed(c.batch), is_fed=True) for c in chunks
            ]
        return iter(self._copies)

    def _read(self, rows: Tensor | None, most_rows: int | None) -> Iterator[Chunk]:
        task = self.task
        weights, offsets = (_of_rows(t, rows) for t in (task.weights, task.offsets))
        is_matched = not (weights is offsets is None)
        size = min(self.chunk_rows, most_rows or self.chunk_rows)
        count, end = len(task.rows) if rows is None else len(rows), 0
        while task.has_batch_statistics and count > size > 2 and count % size == 1:
            size -= 1  # BatchNorm cannot take a last chunk of one row.
        for start, batch in numbered(task.rows.read(rows, size)):
            if (end := start + batch.size) > count and is_matched:
                break
            span = slice(start, end)
            yield Chunk(batch, _of_rows(weights, span), _of_rows(offsets, span))
        if is_matched and end != count:
            raise ValueError(
                "The loader's collate_fn changes the number of rows, so weights or offsets cannot "
                "be matched to them. Filter or expand the rows in the data set instead."
            )

    def fed(self, chunk: Chunk) -> Batch:
        return chunk.batch if chunk.is_fed else self.task.fed(chunk.batch)

    def output(self, chunk: Chunk, fed: Batch) -> Any:
        output = chunk.script.run() if chunk.script else self.task.output(fed)
        return with_offsets(output, chunk.offsets)

    def evaluate(self, chunk: Chunk) -> tuple[float, Graph]:
        """Return the chunk's mass (the divisor of its mean loss) and the graph of that loss."""
        recording, task = Recording(self.parameters.tensors, uses_kernels=True), self.task
        batch = self.fed(chunk)
        with recording.tape, self.mode:
            output = self.output(chunk, batch)
            mass, loss = mean_loss(
                task.loss_fn, output, batch.target, batch.size, chunk.weights, recording.calls
            )
        return mass, Graph(loss, recording, self.parameters)

    def _keep_rows_together(self, in_loss: bool) -> None:
        """Make all rows one chunk, if they are tensors that fit. Say so unless that is plain."""
        task, part = self.task, "loss" if in_loss else "model"
        if in_loss and task.shard.ranks.max(task.weights is not None):
            raise ValueError(
                "The loss is not a plain mean over the rows: it couples them, or has a divisor of "
                "its own. So a weight for each row has no meaning. Put the weights into the loss."
            )
        is_whole = isinstance(task.rows, TensorRows) and self.fits_memory(task.shard.total)[1]
        was_split = len(task.rows) > self.chunk_rows
        if is_whole:
            self.chunk_rows = max(len(task.rows), 1)
        is_split = task.shard.ranks.count > 1 or (was_split and not is_whole)
        if is_split or (was_split and task.has_own_batches):
            advice = "For all rows at once, pass (X, y) and enough memory_budget"
            taken = (
                f"averaged over fixed batches. {advice}"
                if is_split
                else "taken on all rows at once"
            )
            warnings.warn(
                f"The {part} couples the rows of a batch, so the objective depends on the batches. "
                f"It is {taken}.",
                stacklevel=2,
            )

    def _recorded(self) -> list[Chunk] | None:
        """Every chunk with a script, if a frozen backbone then runs only once, and they fit."""
        task = self.task
        frozen = [p for p in task.model.parameters() if not p.requires_grad]
        if not (frozen and len(task.rows) and self.is_repeatable):
            return None

        def script(batch: Batch) -> Script | None:
            fed = task.fed(batch)
            return record(lambda: task.output(fed), self.parameters.tensors, frozen)

        first, scripts, held = task.first_rows[0], [], 0
        if not (trial := script(first)):
            return None
        if trial.nbytes / first.size * len(task.rows) > task.memory_budget:
            return None
        for chunk in self._read(None, None):
            own = script(chunk.batch)
            if not own or (held := held + own.nbytes) > task.memory_budget:
                return None
            scripts.append(replace(chunk, batch=replace(chunk.batch, inputs=()), script=own))
        return scripts

    def _is_ignored(self, place: int) -> bool:
        """Whether adding 1 to a parameter changes the output, but not the loss or its gradient.

        Cox's loss ignores a bias so. Round-off would drive that to any size, and cost the digits
        of the other parameters.
        """
        ranks, x = self.task.shard.ranks, self.parameters.read()
        shifted = x + self.parameters.spread(k == place for k in range(len(self.used)))

        def output_at(point: Tensor) -> int:
            with self.parameters.holding(point, x):
                return checksum(self.task.output(self.task.fed(self.task.first_rows[0])))

        def has_effect() -> bool:
            return len(self.task.rows) > 0 and output_at(x) != output_at(shifted)

        if sum(self.used) == 1 or not ranks.max(value_or_nan(has_effect, False, Ranks())):
            return False
        wide = self.widened(Widening(self.parameters))

        def sums() -> Tensor:
            total = F.pad(torch.zeros_like(wide.parameters.read()), (0, 1))
            for chunk in wide.read(Sample(self.task.shard.total)):
                with torch.enable_grad():
                    mass, graph = wide.evaluate(chunk)
                if mass:
                    gradient = wide.parameters.join(loss_gradient(graph.loss, wide.parameters))
                    total += mass * torch.cat([gradient, graph.loss.detach().reshape(1)])
            return ranks.sum(total)

        before = sums()
        wide.parameters.tensors[place].data += 1
        after = value_or_nan(sums, None, ranks)
        allowed = SAME_SHARE * (before.abs() + before[-1].abs())
        return after is not None and bool(((after - before).abs() < allowed).all())

    def _used(self, reached: list[bool]) -> list[bool]:
        """Which parameters any row uses. If the first rows missed some, this runs all rows."""
        ranks = self.task.shard.ranks

        def anywhere() -> list[bool]:
            return [any(flags) for flags in zip(*ranks.gather(reached), strict=True)]

        if all(anywhere()):
            return [True] * len(reached)
        for chunk in self.read(Sample(self.task.shard.total)):
            with torch.enable_grad():
                pieces = loss_gradient(self.evaluate(chunk)[1].loss, self.parameters)
            reached = [seen or p is not None for seen, p in zip(reached, pieces, strict=True)]
        if not any(used := anywhere()):
            raise ValueError(
                "The loss does not depend on any parameter that requires a gradient. Look for "
                "no_grad(), inference_mode() or detach() in the model and the loss."
            )
        return used
