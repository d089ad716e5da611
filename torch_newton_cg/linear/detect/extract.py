"""The features that reach a head: the data itself, or a frozen backbone's outputs, run once."""

from __future__ import annotations

import itertools
import tempfile
import warnings
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor, nn
from tqdm.auto import tqdm

from ...core.devices import RandomState, converted
from ...data.batch import Batch, numbered
from ...data.feed import Feed, whole_numbers
from ...data.loaders import LoaderRows
from ...data.rows import TensorRows
from ...tracing.coupling import outputs_differ
from ...tracing.frozen import frozen_in_training_mode, in_eval_mode, warn_if_mode_matters
from ...tracing.task import DEFAULT_BATCH, Task
from ..families import FAMILIES
from ..families.custom import UserLoss
from ..features.dense import DenseFeatures, Features, StreamedFeatures
from ..features.sparse import SparseFeatures
from .loss_checks import examine
from .recognise import Reading, read_batch


@dataclass(frozen=True)
class Extract:
    features: Features
    target: Tensor
    first: Reading | None  # None on a rank with no rows.
    is_random: bool = False


def extract_features(task: Task, layer: nn.Linear) -> Extract | None:
    """None if the model is not provably a linear head on them."""
    rows, like = task.rows, layer.weight.detach()
    if not len(rows):
        return Extract(DenseFeatures(like[:0], like), like[:0], None)
    task = task.using(Feed(like))
    batches = _batches(task)
    batch = next(batches)
    with in_eval_mode(switched := frozen_in_training_mode(task.model, before_head=True)):
        random_state = RandomState(like.device)
        try:
            first = read_batch(task, layer, task.fed(batch))
        except (RuntimeError, TypeError):  # The batch may need converting.
            task = task.with_feed(like)
            if task.feed is None or task.feed.is_plain:
                raise
            first = read_batch(task, layer, task.fed(batch))
        is_random = random_state.has_advanced() or task.is_augmented
        if first is None or not (first.direct or first.features.layout == torch.strided):
            return None
        if not _reproduces(task, first, layer):
            return None
        if first.direct and isinstance(rows, TensorRows):
            return _in_place(task, rows, first, like)
        if not is_random and _backbone_couples_rows(task, layer, first):
            return None
        rest = numbered(batches, batch.size)
        later = (read_batch(task, layer, task.fed(other), row) for row, other in rest)
        extract = _store(task, first, itertools.chain([first], later), like)
    if extract:
        warn_if_mode_matters(switched)
    if extract and is_random:
        extract = replace(extract, is_random=True)
        warnings.warn(
            "The features of a row are random, as under augmentation. Each row was drawn once, and "
            "the head is fitted to that draw. For several draws, repeat the data set.",
            stacklevel=2,
        )
    return extract


def _batches(task: Task) -> Iterator[Batch]:
    """A loader's own batches. Of ours the first is small, since this may prove to be no head."""
    rows, size = task.rows, task.batch_size or DEFAULT_BATCH
    if task.has_own_batches:
        yield from (
            rows.stream(None, size) if isinstance(rows, LoaderRows) else rows.read(None, size)
        )
        return
    yield (first := task.first_rows[0])
    rest = torch.arange(first.size, len(rows), device="cpu")
    yield from rows.stream(rest, size) if isinstance(rows, LoaderRows) else rows.read(rest, size)


def _reproduces(task: Task, reading: Reading, layer: nn.Linear) -> bool:
    """Whether the features, and our form of the loss, give the value that the model has given."""
    one = layer.weight.detach().new_ones(())
    logits = F.linear(reading.features, layer.weight, layer.bias).T.contiguous()
    if reading.loss is None:
        user = UserLoss(task.loss_fn, reading.options["shape"], one.dtype)
        if not examine(task, user, reading.target, logits):
            return False
        values, mass = user.mean(logits, reading.target.movedim(0, -1)), one
    else:
        options = {k: v.to(one) if isinstance(v, Tensor) else v for k, v in reading.options.items()}
        loss, counted = FAMILIES[reading.loss].row_loss(options, reading.target, one, len(logits))
        values = loss.expand(logits)[0]
        mass = counted.expand(len(values)).sum()
    # A well fitted row's loss has an absolute error in torch's formulas, and not a relative one.
    round_off = torch.finfo(one.dtype).eps ** 0.5 * (1 + values.abs().sum() / mass)
    return not abs(values.sum() / mass - reading.value) > round_off


def _backbone_couples_rows(task: Task, layer: nn.Linear, first: Reading) -> bool:
    many = first.features
    if task.has_own_batches or len(many) == len(task.rows):
        return False
    for start, half in task.halves():
        alone = read_batch(task, layer, task.fed(half), start)
        if alone is None or outputs_differ(many, len(many), alone.features, start, half.size):
            return True
    return False


def _in_place(task: Task, rows: TensorRows, first: Reading, like: Tensor) -> Extract:
    (matrix,), target = rows.whole.inputs, rows.whole.target
    if rows.subset is not None:
        target = target[rows.subset]
    if task.feed and task.feed.target is whole_numbers:  # A plain cast would drop fractions.
        target = whole_numbers(target, target)
    target = target.reshape(-1, *first.target.shape[1:]).to(first.target.dtype)
    if matrix.layout == torch.strided:
        return Extract(
            DenseFeatures(matrix.reshape(len(matrix), -1), like, rows.subset), target, first
        )
    if rows.subset is not None:
        (matrix,) = next(rows.read(None, len(rows))).inputs
    return Extract(SparseFeatures(matrix, like), target, first)


def _store(
    task: Task, first: Reading, readings: Iterator[Reading | None], like: Tensor
) -> Extract | None:
    """Keep the features in memory if they fit. If not, reread raw ones and put others on disk."""
    rows, shape = task.rows, (len(task.rows), like.shape[1])
    if first.features.layout != torch.strided:
        return None
    matrix: Tensor | None = None
    if shape[0] * shape[1] * like.element_size() <= task.memory_budget:
        matrix = like.new_empty(shape)
    elif not (first.direct and isinstance(rows, LoaderRows)):
        matrix = _on_disk(shape, like)

    targets, start = [], 0
    hidden = task.shard.ranks.rank > 0 or (None if task.progress is None else not task.progress)
    with tqdm(total=shape[0], desc="features", unit="row", disable=hidden, leave=False) as bar:
        for reading in readings:
            if reading is None or not _same_loss(reading, first):
                return None
            if start + len(reading.features) > shape[0] or (matrix is None and not reading.direct):
                return None
            if matrix is not None:
                matrix[start : start + len(reading.features)] = reading.features
            targets.append(reading.target.detach())
            start += len(reading.features)
            bar.update(len(reading.features))
    if start != shape[0]:  # The collate_fn has dropped rows.
        return None
    if matrix is not None:
        return Extract(DenseFeatures(matrix, like), torch.cat(targets), first)

    def read(sample: Tensor | None) -> Iterator[Tensor]:
        assert isinstance(rows, LoaderRows)
        for batch in rows.stream(sample, task.batch_size or DEFAULT_BATCH):
            yield converted(batch.inputs[0].reshape(batch.size, -1), like)

    return Extract(StreamedFeatures(read, shape, like), torch.cat(targets), first)


def _on_disk(shape: tuple[int, int], like: Tensor) -> Tensor:
    """A matrix in an unnamed temporary file, which is deleted when the process ends."""
    size = shape[0] * shape[1] * like.element_size()
    with tempfile.TemporaryFile() as file:
        try:  # Allocate now: on a full disk, writing to a sparse mapped file kills the process.
            for start in range(0, size, 2**24):
                file.write(bytes(min(2**24, size - start)))
            file.flush()
        except OSError as error:
            raise OSError(
                f"The features need {size:,} bytes in {tempfile.gettempdir()}: {error}. Point "
                "TMPDIR to a larger disk, or raise memory_budget."
            ) from error
        mapped = np.memmap(file, np.uint8, "r+", shape=size)
    return torch.from_numpy(mapped).view(like.dtype).view(shape)


def _same_loss(a: Reading, b: Reading) -> bool:
    is_alike = a.loss is b.loss and a.target.shape[1:] == b.target.shape[1:]
    return is_alike and all(_equal(a.options[key], b.options[key]) for key in a.options)


def _equal(a: Any, b: Any) -> bool:
    both = isinstance(a, Tensor) and isinstance(b, Tensor)
    return torch.equal(a, b) if both else type(a) is type(b) and a == b
