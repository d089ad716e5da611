"""All of this rank's rows, joined from the batches. A frozen backbone runs once for each."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import torch
from torch import Tensor
from tqdm.auto import tqdm

from ...data.batch import map_tensors, tensors_in
from ...data.feed import whole_numbers
from ...data.loaders import LoaderRows
from ...data.rows import TensorRows, take
from ...tracing.task import Task
from ..features.dense import Features
from .errors import NoHead
from .loss.divisors import Divisors
from .loss.terms import Recogniser
from .reading import VARIES, Reader, Reading
from .storage import Store, of_the_data


@dataclass(frozen=True)
class Extract:
    """The fields are those of `Terms`, `Pooled` and `Logits`, for many batches."""

    height: int
    target: Any
    samples: Tensor | None = None  # None if each sample has the same number of rows.
    gain: Tensor | None = None
    offset: Tensor | None = None
    weights: Tensor | None = None
    # For each guess of the divisor, each sample's part in it and the sum over its batch.
    masses: dict[str, Tensor] = field(default_factory=dict)
    divisors: Divisors = field(default_factory=lambda: Divisors({}))  # Of one batch.
    # That of each sample's batch.
    constants: Tensor = field(default_factory=lambda: torch.zeros(0, device="cpu"))
    has_offsets: bool = False  # Whether `offset` includes the task's.


def extracted(reader: Reader, recogniser: Recogniser, first: Reading) -> tuple[Features, Extract]:
    task, like = reader.task, reader.search.like
    height, width = first.rows.features.shape
    positions, rest = divmod(height, first.size)
    is_in_data = first.is_direct and not rest and isinstance(task.rows, TensorRows)
    if is_in_data and reader.can_skip(first):
        features = of_the_data(task, width, positions, first.together, like)
        target, offset = _targets(task, first), first.terms.logits.offset
        return features, Extract(features.shape[0], target, offset=offset)
    reader.check_separate(recogniser, first)
    expected = -(-len(task.rows) * height // first.size)
    if isinstance(task.rows, LoaderRows) and first.is_direct and height == first.size:
        is_in_data = expected * width * like.element_size() > task.memory_budget
    store = None if is_in_data else Store(expected, like, task.memory_budget)
    parts = list(_parts(task, reader.all(recogniser, first), store))
    if store:
        return store.features(first.together), _joined(parts)
    return of_the_data(task, width, positions, first.together, like), _joined(parts)


def _targets(task: Task, first: Reading) -> Any:
    """The data's own, in the form that the first batch's have."""
    rows, like = task.rows, first.terms.target
    assert isinstance(rows, TensorRows)
    target = map_tensors(lambda t: t if rows.subset is None else t[rows.subset], rows.whole.target)
    if task.feed and task.feed.target is whole_numbers:  # A plain cast would drop fractions.
        target = map_tensors(lambda tensor: whole_numbers(tensor, tensor), target)
    pairs = zip(tensors_in(target), tensors_in(like), strict=True)
    tensors = (own.reshape(-1, *seen.shape[1:]).to(seen.dtype) for own, seen in pairs)
    return map_tensors(lambda _: next(tensors), like)


def _parts(task: Task, readings: Iterator[Reading], store: Store | None) -> Iterator[Extract]:
    start, total, first = 0, len(task.rows), Divisors({})
    hidden = task.shard.ranks.rank > 0 or (None if task.progress is None else not task.progress)
    with tqdm(total=total, desc="features", unit="row", disable=hidden, leave=False) as bar:
        for reading in readings:
            if store is None and not reading.is_direct:
                raise NoHead(VARIES)
            own = reading.terms.divisors
            guesses = own.shared_with(first if start else own, task.loss_fn)
            first = first if first.counts else own
            yield _part(reading, start, store, guesses, first)
            start += reading.size
            bar.update(reading.size)
    if start != total:
        raise NoHead("the loader's collate_fn changes the number of rows")


def _part(
    reading: Reading, start: int, store: Store | None, guesses: list[str], first: Divisors
) -> Extract:
    """Positions that the loss ignores, such as padding, are not stored."""
    terms, features, offset = reading.terms, reading.rows.features, reading.terms.logits.offset
    by_row: Any = terms.target, reading.samples + start, reading.rows.gain, terms.weights
    if store and terms.counts is not None and len(features) != reading.size:
        kept = terms.counts.nonzero()[:, 0]
        features, by_row = take(features, kept), map_tensors(lambda t: t[kept], by_row)
        offset = offset if offset is None or len(offset) == 1 else offset[kept]
    if store:
        store.add(features)
    target, samples, gain, weights = by_row
    masses = {name: terms.divisors.masses[name] for name in guesses}
    masses = {name: torch.stack([m, m.sum().expand_as(m)], 1) for name, m in masses.items()}
    constants = torch.full((reading.size,), terms.constant, dtype=torch.float64, device="cpu")
    return Extract(len(features), target, samples, gain, offset, weights, masses, first, constants)


def _joined(parts: list[Extract]) -> Extract:
    first, heights = parts[0], [part.height for part in parts]
    try:
        columns = zip(*(tensors_in(part.target) for part in parts), strict=True)
        targets = iter([torch.cat(pieces) for pieces in columns])
    except (RuntimeError, ValueError) as error:
        raise NoHead("the loss is no family, and its targets' shapes vary") from error
    gains = [None if part.gain is None else part.gain[:, None] for part in parts]
    gain, names = (
        _stacked(gains, heights, 1.0),
        [n for n in first.masses if all(n in p.masses for p in parts)],
    )
    weights = _stacked([part.weights for part in parts], heights, 0.0)
    return replace(
        first,
        height=sum(heights),
        target=map_tensors(lambda _: next(targets), first.target),
        samples=torch.cat([part.samples for part in parts if part.samples is not None]),
        gain=None if gain is None else gain.squeeze(1),
        offset=_stacked([part.offset for part in parts], heights, 0.0),
        weights=None if weights is None else weights.expand(sum(heights), -1),
        masses={name: torch.cat([part.masses[name] for part in parts]) for name in names},
        divisors=parts[-1].divisors,
        constants=torch.cat([part.constants for part in parts]),
        has_offsets=True,
    )


def _stacked(pieces: Sequence[Tensor | None], heights: list[int], fill: float) -> Tensor | None:
    """Matrices whose axes may have a length of 1. If all rows are the same, it returns one."""
    given = [piece for piece in pieces if piece is not None and len(piece)]
    if not given:
        return None
    width, missing = max(piece.shape[1] for piece in given), given[0].new_full((1, 1), fill)
    filled = [missing if piece is None else piece for piece in pieces]
    if all((piece == given[0][:1]).all() for piece in filled):
        return given[0][:1]
    return torch.cat([p.expand(height, width) for p, height in zip(filled, heights, strict=True)])
