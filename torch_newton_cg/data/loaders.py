"""Rows of a map-style data set, read as its loader would read them."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor
from torch.utils.data import DataLoader, default_collate

from .batch import Batch, tensors_in
from .order import is_reordered
from .samplers import Coverage, restricted

CHECKED_BATCHES = 64  # The most on which a `collate_fn` is tried.


class LoaderRows:
    """Reads with the loader's `collate_fn` and its workers, which start once.

    A full pass has the loader's own batches. It is cached if it fits the memory budget, which also
    freezes any random augmentation.
    """

    can_sample = True
    # Pickles of earlier releases lack these two.
    batches: Tensor | None = None
    mixes_batches = True  # Whether a sample may be collated from rows of several batches.

    def __init__(self, loader: DataLoader[Any], covered: Coverage, memory_budget: int) -> None:
        self.batch_size, self.memory_budget = covered.batch_size, memory_budget
        self.indices, self.batches = covered.keys, covered.batches
        self.mixes_batches = covered.batches is None
        self.length = len(loader.dataset if self.indices is None else self.indices)  # type: ignore[arg-type]
        self.kept: list[Batch] | None = None
        self.plan: list[list[Any]] = []  # The batch sampler, rewritten for each read.
        takes_lists = loader.batch_sampler is None
        sampling: Any = {"sampler": self.plan, "batch_size": None}
        self.loader = DataLoader(
            loader.dataset,
            **(sampling if takes_lists else {"batch_sampler": self.plan}),
            collate_fn=loader.collate_fn,
            num_workers=loader.num_workers,
            persistent_workers=loader.num_workers > 0,
            prefetch_factor=loader.prefetch_factor,
            worker_init_fn=loader.worker_init_fn,
            multiprocessing_context=loader.multiprocessing_context,
            pin_memory=loader.pin_memory,
            timeout=loader.timeout,
            generator=torch.Generator().manual_seed(0),
        )

    def __len__(self) -> int:
        return self.length

    def only(self, rows: Tensor) -> LoaderRows:
        covered = Coverage(self.batch_size, self.indices, None, self._batch_numbers())
        chosen = LoaderRows(self.loader, restricted(covered, rows), self.memory_budget)
        chosen.mixes_batches = self.mixes_batches
        return chosen

    def read(self, rows: Tensor | None, batch_size: int) -> Iterator[Batch]:
        if rows is not None:
            yield from self.stream(rows, batch_size)
        elif self.kept is not None and max(batch.size for batch in self.kept) <= batch_size:
            yield from self.kept
        else:
            kept: list[Batch] | None = []
            held = count = 0
            for batch in self.stream(None, batch_size):
                held, count = held + batch.nbytes, count + batch.size
                fits = held * max(self.length / count, 1) <= self.memory_budget
                kept = kept if fits else None
                if kept is not None:
                    kept.append(batch)
                yield batch
            self.kept = kept or None

    def stream(self, rows: Tensor | None, batch_size: int) -> Iterator[Batch]:
        """Read without caching."""
        if rows is not None and self.mixes_batches:
            try:
                for count, batch in self._collated([rows], batch_size):
                    rows = rows[count:]
                    yield batch
            except (RuntimeError, ValueError):  # As when only each batch has rows of one length.
                self.mixes_batches = False
        rows = torch.arange(self.length, device="cpu") if rows is None else rows
        numbers, groups = self._batch_numbers(), [rows]
        if numbers is not None:
            groups = rows.split(numbers[rows].unique_consecutive(return_counts=True)[1].tolist())
        for _, batch in self._collated(groups, batch_size):
            yield batch

    def keeps_order(self) -> bool:
        """Whether `collate_fn` leaves the rows in their order, on the target's first axis."""
        numbers, rows = self._batch_numbers(), torch.arange(self.length, device="cpu")
        if numbers is None or self.loader.collate_fn is default_collate:
            return True
        groups = rows.split(numbers.unique_consecutive(return_counts=True)[1].tolist())
        groups = groups[:: len(groups) // CHECKED_BATCHES + 1]
        with torch.random.fork_rng(devices=[]):
            batches = self._collated([g for own in groups for g in (own, own.flip(0))], self.length)
            pairs = zip(batches, batches, strict=False)
            return not any(is_reordered(a, b) for (_, a), (_, b) in pairs)

    def _batch_numbers(self) -> Tensor | None:
        if self.batches is None and self.batch_size:
            self.batches = torch.arange(self.length, device="cpu") // self.batch_size
        return self.batches

    def _collated(self, groups: list[Tensor], batch_size: int) -> Iterator[tuple[int, Batch]]:
        """Each batch, with the number of rows that were read for it."""
        plan = [self._keys(rows) for g in groups for rows in g.split(batch_size) if len(rows)]
        self.plan[:] = plan
        for keys, collated in zip(plan, self.loader if plan else (), strict=True):
            batch = Batch.parse(collated)
            # A collate_fn may drop rows or make several of one. The target shows it.
            shapes = [tensor.shape for tensor in tensors_in(batch.target) if tensor.ndim]
            lengths = {t.shape[:1] for t in tensors_in((batch.inputs, batch.target))}
            is_a_list = len(shapes) > 1 and len(lengths) > 1  # Such as each image's boxes.
            is_one_to_one = not shapes or is_a_list or len(keys) in shapes[0][:2]
            if is_one_to_one or batch.size:
                yield len(keys), replace(batch, size=len(keys)) if is_one_to_one else batch

    def _keys(self, rows: Tensor) -> list[Any]:
        if isinstance(self.indices, list):
            return [self.indices[row] for row in rows.tolist()]
        return (rows if self.indices is None else self.indices[rows]).tolist()
