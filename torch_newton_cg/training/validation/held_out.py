"""The loss and the metric on validation data, in eval mode."""

from __future__ import annotations

import contextlib
import functools
import io
import itertools
import math
import tempfile
import warnings
import weakref
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ...autograd.domain import DOMAIN_ERRORS
from ...core.errors import BadData
from ...data.batch import Batch, map_tensors
from ...data.feed import Feed
from ...data.rows import TensorRows
from ...optimizer.objectives import plain_settings
from ...optimizer.problem import FiniteSum, chunks_of, head_of, task_of, without_side_effects
from ...tracing.coupling import is_mean_of
from ...tracing.divisor import divisor
from ...tracing.frozen import in_eval_mode
from ...tracing.row_losses import mean_loss
from ...tracing.script import Script, record
from ...tracing.tape import Call, Tape
from ...tracing.task import DEFAULT_BATCH, Task, with_offsets
from ..run import Run
from .accuracy import CLASSIFYING
from .joining import joined
from .metrics import checked_metric

# Where nobody has chosen a batch size, a batch has at most so many rows and outputs.
MOST_ROWS, MOST_OUTPUTS = 4096, 2**22

Forward = Callable[[], Any]


class Measured(NamedTuple):
    loss: float
    score: float  # The metric, or without one the negative loss.


def held_out_for(run: Run, data: Any, offset: Any, metric: Any) -> HeldOut | None:
    if (offset is not None) != (data is not None and task_of(run.problem).offsets is not None):
        raise ValueError("Give validation_offset if, and only if, you give validation and offset.")
    if data is None and metric is not None:
        raise ValueError("metric is measured on held-out data, so it needs validation.")
    return None if data is None else HeldOut(run, data, offset, metric)


class HeldOut:
    """Construction measures the loss once, so that wrong data fails before anything is fitted.

    Where training runs a frozen backbone only once for each row, so does this.
    """

    def __init__(self, run: Run, data: Any, offset: Any, metric: Any) -> None:
        own = task_of(run.problem)
        self.metric, self.parameters = checked_metric(metric, own.loss_fn), run.parameters.tensors
        options = {"offset": offset, "process_group": run.ranks.group, **run.reading_options}
        with _naming_validation():
            self.task = task_of(FiniteSum(run.given, own.loss_fn, data, **options))
        run.fingerprint()  # It chooses the path, and gives all ranks the same model.
        self.batch_size = _batch_size(run, self.task)
        chunks, oracle = chunks_of(run.problem), head_of(run.problem)
        # A bare layer under one of the families reads its inputs and does nothing else.
        is_bare = bool(oracle and oracle.is_named and oracle.samples is None)
        self._copies = True
        self._has_own_divisor = not is_bare
        self._ratios: set[float] = set()  # Of each batch's own divisor to its plain one.
        with _naming_validation(), self._evaluating(), run.ranks.together():
            records = not is_bare and (chunks is None or chunks.scripts)
            self._recorded = self._record() if records else None
            if self._recorded is None:
                self.task = self.task.with_feed(self.parameters[0])
        assert self.task.feed is not None
        self._copies = not (is_bare and self.task.feed.is_plain and self.parameters[0].is_cpu)
        with _naming_validation():
            self.measure(is_trial=True)
        # Finding a divisor is slow, and matters only if that ratio varies.
        self._has_own_divisor = len(set().union(*run.ranks.gather(self._ratios))) > 1
        if chunks and chunks.couples_rows:
            with self._evaluating(), run.ranks.together():
                self._warn_if_batches_matter()

    def _warn_if_batches_matter(self) -> None:
        """A masked mean couples the rows too, but its batches add up to the whole."""
        first = [(batch, output) for _, batch, output in itertools.islice(self._outputs(), 2)]
        if len(first) < 2:
            return
        sizes = [batch.size for batch, _ in first]
        if not (both := joined([(output, batch.target) for batch, output in first], sizes)):
            return
        try:
            whole = self._loss(both[0], Batch((), both[1], sum(sizes)), None)[1]
        except DOMAIN_ERRORS:  # The loss may be written for one batch size.
            return
        if not is_mean_of(whole, [self._loss(output, batch, None)[:2] for batch, output in first]):
            warnings.warn(
                "The loss couples the rows of a batch, and the validation loss is a mean over the "
                "loader's batches. For all rows at once, pass validation=(X, y).",
                stacklevel=2,
            )

    def measure(self, is_trial: bool = False) -> Measured:
        """A trial checks the data. It does not call a function of the user's."""
        task, ranks, parts, total, mass = self.task, self.task.shard.ranks, [], 0.0, 0.0
        with self._evaluating(), ranks.together():
            for start, batch, output in self._outputs():
                span = slice(start, start + batch.size)
                output = with_offsets(output, None if task.offsets is None else task.offsets[span])
                if is_trial:
                    self._check(output, batch, start)
                count, loss, calls = self._loss(output, batch, None)
                if task.weights is not None:
                    count, loss, _ = self._loss(output, batch, task.weights[span])
                total, mass = total + (count * float(loss) if count else 0.0), mass + count
                if self.metric:
                    parts.append(self.metric.part(output, batch.target, batch.size, calls))
            if is_trial and not math.isfinite(total) and (error := task.non_finite_row()):
                raise error
        total, mass = ranks.total(total, mass)
        if not mass:
            raise ValueError("No row of the validation data counts: every label is ignored.")
        if self.metric is None or is_trial:
            return Measured(total / mass, -total / mass)
        parts = [part for own_parts in ranks.gather(parts) for part in own_parts]
        with without_side_effects(task.model, self.parameters[0].device), ranks.together():
            score = self.metric.score(parts)
        return Measured(total / mass, ranks.gather(score)[0])

    def _loss(
        self, output: Any, batch: Batch, weights: Tensor | None
    ) -> tuple[float, Tensor, list[Call]]:
        """The divisor of a batch's mean, that mean, and the calls that have made it."""
        calls: list[Call] = []
        finds_divisor = self._has_own_divisor and weights is None

        def copied(tensor: Tensor) -> Tensor:  # The loss may change its arguments in place.
            follows = finds_divisor and tensor.is_floating_point()
            return tensor.detach().requires_grad_(follows).clone()

        with torch.set_grad_enabled(finds_divisor):
            output, target = map_tensors(copied, output), map_tensors(Tensor.clone, batch.target)
            with Tape(calls.append, None if finds_divisor else CLASSIFYING):
                count, loss = mean_loss(
                    self.task.loss_fn, output, target, batch.size, weights, calls
                )
        own = divisor(loss, output, calls) if finds_divisor and loss.requires_grad else None
        if finds_divisor and count:
            self._ratios.add(1.0 if own is None else round(own / count, 6))
        return count if own is None else own, loss.detach(), calls

    def curves(self, measured: Measured) -> dict[str, float]:
        return {"loss": measured.loss} | ({self.metric.name: measured.score} if self.metric else {})

    def _outputs(self) -> Iterator[tuple[int, Batch, Any]]:
        start = 0
        for batch, forward in self._read() if self._recorded is None else self._recorded:
            with Tape(lambda _: None, (), uses_kernels=True):
                output = forward()
            yield start, batch, output
            start += batch.size

    def _read(self) -> Iterator[tuple[Batch, Forward]]:
        for batch in self.task.rows.read(None, self.batch_size):
            batch = self.task.fed(batch) if self._copies else batch.map(Tensor.cpu)
            yield batch, functools.partial(self.task.output, batch)

    def _record(self) -> list[tuple[Batch, Forward]] | None:
        self.task = replace(self.task, feed=Feed(self.parameters[0].detach()))
        try:
            return self._scripts()
        except (RuntimeError, TypeError):  # The batches may need converting.
            self.task = self.task.with_feed(self.parameters[0])
            return self._scripts()

    def _scripts(self) -> list[tuple[Batch, Forward]] | None:
        """The calls that follow the frozen part. Its features go to disk beyond the budget."""
        task, held, shelf = self.task, 0, _Shelf()
        frozen = [p for p in task.model.parameters() if not p.requires_grad]
        recorded: list[tuple[Batch, Forward]] = []
        for batch, forward in self._read():
            if not (script := record(forward, self.parameters, frozen, always=True)):
                return None
            if not recorded:
                self._check(script.run(), batch, 0)
            fits = (held := held + script.nbytes) <= task.memory_budget
            if not (fits or frozen):
                return None
            recorded.append((replace(batch, inputs=()), script.run if fits else shelf.put(script)))
        return recorded

    def _check(self, output: Any, batch: Batch, first_row: int) -> None:
        output, target = map_tensors(Tensor.clone, (output, batch.target))
        self.task.checked_loss(output, replace(batch, target=target), lambda _: None, first_row)

    @contextlib.contextmanager
    def _evaluating(self) -> Iterator[None]:
        """It leaves the random generators alone, so that a fit is the same with it as without."""
        model, device = self.task.model, self.parameters[0].device
        training = [module for module in model.modules() if module.training]
        try:
            with (
                plain_settings(device),
                in_eval_mode(training),
                without_side_effects(model, device),
            ):
                yield
        except BadData as error:
            if error.row is not None and self.task.places is not None:
                raise type(error)(error.problem, int(self.task.places[error.row])) from None
            raise


@contextlib.contextmanager
def _naming_validation() -> Iterator[None]:
    """The same error could come from the training data."""
    try:
        yield
    except (RuntimeError, TypeError, ValueError) as error:
        error.args = (f"In the validation data: {error}",)
        raise


def _batch_size(run: Run, task: Task) -> int:
    chunks, oracle = chunks_of(run.problem), head_of(run.problem)
    if chunks and chunks.couples_rows and isinstance(task.rows, TensorRows):
        return max(len(task.rows), 1)
    if size := task.batch_size or (chunks and chunks.chunk_rows):
        return size
    assert oracle is not None
    outputs = oracle.head.outputs * oracle.size / len(run.problem)
    has_backbone = any(not p.requires_grad and p.ndim > 1 for p in task.model.parameters())
    return int(max(min(MOST_OUTPUTS / outputs, DEFAULT_BATCH if has_backbone else MOST_ROWS), 2))


class _Shelf:
    """Keeps the constants of scripts in a nameless file."""

    @functools.cached_property
    def file(self) -> Any:
        file = tempfile.TemporaryFile()  # noqa: SIM115
        weakref.finalize(self, file.close)
        return file

    def put(self, script: Script) -> Forward:
        torch.save(script.constants, buffer := io.BytesIO())
        start, size = self.file.seek(0, io.SEEK_END), self.file.write(buffer.getvalue())
        for constant in script.constants:
            if constant.layout == torch.strided:  # The script knows a tensor only by its id.
                constant.data = constant.new_empty(0)

        def forward() -> Any:
            self.file.seek(start)
            values = torch.load(io.BytesIO(self.file.read(size)), weights_only=True)
            return script.run(dict(zip(map(id, script.constants), values, strict=True)))

        return forward
