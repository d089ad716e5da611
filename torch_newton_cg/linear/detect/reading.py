"""Reads a model batch by batch as a head: each row's features, and its part of the loss."""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from ...core.devices import RandomState
from ...core.flat import wide_sum
from ...data.batch import Batch, numbered, tensors_in
from ...data.feed import Feed
from ...data.loaders import LoaderRows
from ...tracing.coupling import outputs_differ
from ...tracing.task import DEFAULT_BATCH, Task
from .errors import NoHead
from .loss.terms import Recogniser, Terms, by_name, check_custom, differs, is_alike, is_same
from .model.layout import Layout
from .model.logits import Search
from .model.maps import Axes
from .model.pooling import Pooled, pooled, takes_bias
from .model.trace import Trace, traced

# A batch of ours has at most this many logits. Without a backbone, only this limits its size.
BATCH_LOGITS, BATCH_FEATURES = 2**20, 2**22
DIGEST_ROUND_OFF = 1e-4  # For each row.
VARIES = "the model or its loss does not treat all batches alike"


@dataclass(frozen=True)
class Reading:
    size: int  # In samples.
    rows: Pooled
    terms: Terms
    has_bias: bool
    is_direct: bool  # Whether the features are the batch's own inputs.
    samples: Tensor  # Of each row.
    logits: Any = None  # The first batch has the model's own, (K, rows).

    @property
    def together(self) -> int:
        """The rows that the loss must get at once."""
        return 1 if self.terms.function else len(self.samples) // self.size


class Reader:
    """Construction traces the first batch. Ours is small, since the model may be no head."""

    def __init__(self, task: Task, parameters: Sequence[Tensor]) -> None:
        self.task, self.parameters = task.using(Feed(parameters[0].detach())), parameters
        self._axes: dict[object, Axes] = {}
        self._own = self._own_batches()
        batch = next(self._own) if task.has_own_batches else task.first_rows[0]
        random_state = RandomState(parameters[0].device)
        try:
            trace = self._traced(batch, 0, with_offsets=False)
        except (RuntimeError, TypeError):  # The batch may need converting.
            self.task = self.task.with_feed(parameters[0])
            if self.task.feed is None or self.task.feed.is_plain:
                raise
            trace = self._traced(batch, 0, with_offsets=False)
        self._draws = random_state.has_advanced()
        self.is_random = self._draws or task.is_augmented
        self.layout = Layout.of(task, parameters, trace)
        self.search = Search(trace, self.layout, parameters, {})

    def first(self, recogniser: Recogniser) -> Reading:
        """Without any offsets. It must give the value that the model itself has given."""
        reading, trace = self._read(recogniser, self.search, None), self.search.trace
        is_plain = reading.terms.logits.factors is reading.terms.weights is None
        if self._draws and not is_plain:
            raise NoHead("the model or its loss draws random numbers")
        values = [p.detach() for p in self.parameters]
        z = F.linear(reading.rows.features, *self.layout.joined(trace, values, reading.has_bias))
        gain, offset = reading.rows.gain, reading.terms.logits.offset
        z = z if gain is None else z * gain[:, None]
        z = (z if offset is None else z + offset).T.contiguous()
        check_custom(self.task, reading.terms, reading.size, z)
        if differs(reading.terms.mean(z), trace.value):
            raise NoHead("our form of it does not give the model's own loss")
        return replace(reading, logits=z)

    def can_skip(self, first: Reading) -> bool:
        """Whether the first batch shows that all features and targets are the data's own."""
        is_plain = first.terms.logits.factors is None and not self.search.trace.works_in_model
        takes_offsets = self.task.offsets is None or len(first.samples) == first.size
        return first.is_direct and first.terms.has_own_target and is_plain and takes_offsets

    def all(self, recogniser: Recogniser, first: Reading) -> Iterator[Reading]:
        batches, like = self._rest(first), first
        if self.task.offsets is None:
            yield first
        else:
            batches = itertools.chain([self.search.trace.batch], batches)
        for start, batch in numbered(batches, first.size if self.task.offsets is None else 0):
            trace = self._traced(batch, start, with_offsets=True)
            reading = self._later(recogniser, trace, first)
            like = like if start else reading
            if not is_alike(reading.terms.options, like.terms.options):
                raise NoHead(VARIES)
            if reading.terms.calls != like.terms.calls:
                raise NoHead(VARIES)
            yield reading

    def check_separate(self, recogniser: Recogniser, first: Reading) -> None:
        """A sample must have the same features, target and offset in any batch."""
        task, many = self.task, first.rows.features
        if task.has_own_batches or first.size == len(task.rows) or self.is_random:
            return
        has_backbone = not first.is_direct and many.layout == torch.strided
        # The other recognisers have tried the loss on parts of the batch.
        has_loss = recogniser is by_name and self.search.trace.works_in_loss and first.size > 3
        digest = 0.0
        for start, half in task.halves() if has_backbone or has_loss else ():
            alone = self._later(recogniser, self._traced(half, start, False), first)
            features = alone.rows.features
            if has_backbone and outputs_differ(many, first.size, features, start, half.size):
                raise NoHead("a sample's features depend on the other samples in its batch")
            digest += _digest(alone.terms) if has_loss else 0.0
        if has_loss and abs(digest - _digest(first.terms)) > DIGEST_ROUND_OFF * len(first.samples):
            raise NoHead("a sample's loss depends on the other samples in its batch")

    def _later(self, recogniser: Recogniser, trace: Trace, first: Reading) -> Reading:
        if Layout.of(self.task, self.parameters, trace) != self.layout:
            raise NoHead(VARIES)
        search = Search(trace, self.layout, self.parameters, self.search.places)
        reading = self._read(recogniser, search, first)
        if reading.terms.function is not first.terms.function:
            raise NoHead(VARIES)
        return reading

    def _read(self, recogniser: Recogniser, search: Search, first: Reading | None) -> Reading:
        trace, terms = search.trace, recogniser(self.task, search, first is None)
        logits, size = terms.logits, trace.batch.size
        has_bias = takes_bias(logits, self.layout)
        if first and first.has_bias and not has_bias:
            raise NoHead(VARIES)
        has_bias = first.has_bias if first else has_bias
        rows = pooled(trace, self.layout, logits, has_bias)
        is_direct = rows.is_unchanged and _reads_the_data(trace, bool(first and first.is_direct))
        samples = terms.samples
        is_weighted = self.task.weights is not None and terms.function
        if samples is None and is_weighted and (samples := search.samples(logits)) is None:
            raise NoHead("the weights of the samples cannot be matched to its logits")
        if samples is None:  # They then serve only to name a row in an error.
            samples = torch.arange(logits.count, device=search.like.device) * size // logits.count
        return Reading(size, rows, terms, has_bias, is_direct, samples)

    def _traced(self, batch: Batch, start: int, with_offsets: bool) -> Trace:
        offsets = self.task.offsets if with_offsets else None
        if offsets is not None and len(offsets := offsets[start : start + batch.size]) < batch.size:
            raise NoHead("the loader's collate_fn adds rows")
        return traced(self.task, self.parameters, batch, start, self._axes, offsets)

    def _rest(self, first: Reading) -> Iterator[Batch]:
        task, rows = self.task, self.task.rows
        if task.has_own_batches:
            batches, self._own = self._own, itertools.islice(self._own_batches(), 1, None)
            return batches
        positions = self.search.positions / first.size
        size = BATCH_LOGITS / (positions * self.layout.outputs)
        if any(not p.requires_grad and p.ndim > 1 for p in task.model.parameters()):
            size = min(size, DEFAULT_BATCH)
        elif first.rows.features.layout == torch.strided:
            size = min(size, BATCH_FEATURES / (positions * self.layout.width))
        rest = torch.arange(first.size, len(rows), device="cpu")
        return _stream(task, rest, task.batch_size or max(int(size), 2))

    def _own_batches(self) -> Iterator[Batch]:
        yield from _stream(self.task, None, self.task.batch_size or DEFAULT_BATCH)


def _digest(terms: Terms) -> float:
    """A sum over the rows' targets and offsets, in whatever order the rows come."""
    logits = terms.logits
    offset = None if logits.offset is None else logits.offset.expand(logits.count, logits.outputs)
    return sum(wide_sum((t + 1.0).sin().nan_to_num()) for t in tensors_in((terms.target, offset)))


def _reads_the_data(trace: Trace, is_trusted: bool) -> bool:
    """Whether the layer gets the batch's own values. `is_trusted` if it got the first batch's."""
    own = trace.maps[0].map
    # A change in place raises the version, even where TorchScript hides the call from us.
    if not trace.reads_batch or own.axes.features != -1 or own.inputs._version:
        return False
    return (is_trusted and not trace.works_in_model) or is_same(own.inputs, trace.batch.inputs[0])


def _stream(task: Task, rows: Tensor | None, size: int) -> Iterator[Batch]:
    source = task.rows
    return source.stream(rows, size) if isinstance(source, LoaderRows) else source.read(rows, size)
