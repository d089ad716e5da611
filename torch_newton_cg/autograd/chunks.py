"""A finite sum in chunks that fit in memory, and the weight of each in the mean."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn

from ..core.flat import FlatParameters, wide_sum
from ..core.protocols import Sample
from ..data.batch import Batch, numbered
from ..tracing.tape import Call
from ..tracing.task import PROBE_ROWS, Task
from ..tracing.validation import CLASS_LOSSES
from .graph import Graph, Recording, loss_gradient

# With no batch size given, a chunk's graph is about this large.
CHUNK_BYTES, MAX_CHUNK_ROWS = 2**26, 2**14
# A graph grows by about this factor when it is differentiated with `create_graph=True`.
PRODUCT_OVERHEAD = 3


@dataclass(frozen=True)
class Chunk:
    batch: Batch
    weights: Tensor | None


class Chunks:
    """Construction runs the model on a few rows, to check the loss and to measure its graph."""

    def __init__(self, task: Task, parameters: Sequence[Tensor]) -> None:
        self.task, self.parameters = task, FlatParameters(parameters)
        self.like = max(parameters, key=Tensor.element_size).detach()
        ranks, modules = task.shard.ranks, list(task.model.modules())
        self._batch_norms = [m for m in modules if hasattr(m, "track_running_stats")]
        self.row_bytes = self.graph_bytes = 1.0
        evidence: list[Any] = []
        with ranks.together():
            reached = self._probe(evidence) if len(task.rows) else [False] * len(parameters)
        self.row_bytes, self.graph_bytes = ranks.max(self.row_bytes), ranks.max(self.graph_bytes)
        self.used = self._used(reached)
        self.fingerprint = task.fingerprint([*evidence, repr(self.used)])
        used = {id(p) for p, is_used in zip(parameters, self.used, strict=True) if is_used}
        linear = (m for m in modules if isinstance(m, nn.Linear))
        self.single_layer = any(used <= set(map(id, m.parameters(False))) for m in linear)

    @property
    def chunk_rows(self) -> int:
        fitting = min(max(CHUNK_BYTES / self.graph_bytes, PROBE_ROWS), MAX_CHUNK_ROWS)
        return self.task.batch_size or int(fitting)

    @property
    def couples_rows(self) -> bool:
        """Whether a row's loss depends on the rest of its batch, as with BatchNorm in training."""
        return any(module.training for module in self._batch_norms)

    def fits_memory(self, rows: int) -> tuple[bool, bool]:
        """Whether a sample's batches fit the budget, and whether its graphs do."""
        budget = self.task.memory_budget * self.task.shard.ranks.count
        return rows * self.row_bytes <= budget, rows * self.graph_bytes * PRODUCT_OVERHEAD <= budget

    def read(self, sample: Sample, most_rows: int | None = None) -> Iterator[Chunk]:
        task, rows = self.task, self.task.shard.own(sample.rows)
        weights = task.weights if rows is None or task.weights is None else task.weights[rows]
        size = min(self.chunk_rows, most_rows or self.chunk_rows)
        count = len(task.rows) if rows is None else len(rows)
        while self.couples_rows and count > size > 2 and count % size == 1:
            size -= 1  # BatchNorm cannot take a last chunk of one row.
        for start, batch in numbered(task.rows.read(rows, size)):
            span = slice(start, start + batch.size)
            yield Chunk(batch.like(self.like), None if weights is None else weights[span])

    def evaluate(self, chunk: Chunk) -> tuple[float, Graph]:
        """Return the chunk's mass (the divisor of its mean loss) and the graph of that loss."""
        recording, batch = Recording(self.parameters.tensors), chunk.batch
        with recording.tape:
            output = self.task.output(batch)
            before = len(recording.calls)
            loss = self.task.loss_fn(output, batch.target)
        masses = _class_masses(recording.calls[before:])
        if chunk.weights is None:
            mass = batch.size if masses is None else wide_sum(masses)
            return mass, Graph(loss, recording, self.parameters)

        weights = chunk.weights.to(loss)
        if masses is not None:
            weights = weights * masses.reshape(batch.size, -1).sum(1)
        live, mass = weights > 0, wide_sum(weights)
        if mass:
            row_loss = torch.vmap(lambda row, target: self.task.loss_fn(row[None], target[None]))
            loss = row_loss(output[live], batch.target[live]).flatten() @ weights[live] / mass
        return mass, Graph(loss, recording, self.parameters)

    def _probe(self, evidence: list[Any]) -> list[bool]:
        task, saved = self.task, []
        batch = task.first_rows[0].like(self.like)
        held = {
            tensor.untyped_storage().data_ptr()
            for tensor in task.model.state_dict().values()
            if isinstance(tensor, Tensor) and tensor.layout == torch.strided
        }

        def measure(tensor: Tensor) -> Tensor:
            if tensor.layout == torch.strided and tensor.untyped_storage().data_ptr() not in held:
                saved.append(tensor.nbytes)
            return tensor.detach()

        with torch.enable_grad():
            with torch.autograd.graph.saved_tensors_hooks(measure, lambda tensor: tensor):
                output = task.output(batch)
            calls: list[Call] = []
            loss = task.checked_loss(output, batch, calls.append)
        self.row_bytes = batch.nbytes / batch.size
        self.graph_bytes = self.row_bytes + sum(saved) / batch.size
        self._check_all_targets(batch, calls)
        for call in calls:
            constants = [
                a for a in (*call.args, *call.kwargs.values()) if isinstance(a, int | float)
            ]
            evidence += [call.name, repr(constants), list(call.kwargs.values())]
        return [piece is not None for piece in loss_gradient(loss, self.parameters)]

    def _check_all_targets(self, batch: Batch, calls: list[Call]) -> None:
        """Check all labels now: a sample might reach a wrong one only after parameters change."""
        for call in calls:
            check = self.task.target_checks.get(call.function)
            if check and call.args[1:2] and call.args[1] is batch.target:
                for first_row, other in numbered(self.task.rows.read(None, self.chunk_rows)):
                    check(call, other.target, first_row)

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
        return anywhere()


def _class_masses(calls: Sequence[Call]) -> Tensor | None:
    """Each label's part in the divisor of a mean class loss: its weight, or 0 if it is ignored."""
    found = [call.arguments() for call in calls if call.function in CLASS_LOSSES]
    if len(found) != 1 or found[0]["reduction"] != "mean" or found[0]["target"].is_floating_point():
        return None
    labels, weight = found[0]["target"], found[0]["weight"]
    kept = labels != found[0]["ignore_index"]
    return kept if weight is None else weight.detach()[labels * kept] * kept
