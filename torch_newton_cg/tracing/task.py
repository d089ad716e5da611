"""A model, a loss and this rank's rows: what both oracles of a finite sum are built from."""

from __future__ import annotations

import contextlib
import functools
import hashlib
import inspect
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.parallel import DistributedDataParallel

from ..core.devices import converted
from ..core.errors import NonFiniteLoss
from ..data.batch import Batch, checksum, numbered, tensors_in
from ..data.feed import FOR_INPUTS, FOR_TARGETS, Feed
from ..data.rows import Rows, TensorRows
from ..data.shards import Shard
from .tape import Call, Tape
from .validation import (
    TargetCheck,
    check_mean,
    check_no_broadcast,
    check_offset_shape,
    check_scalar,
    first_non_finite,
)

# Rows in the first batch, and in a backbone's batches, when no loader gives a size.
DEFAULT_BATCH = 256
# Rows on which a model and its data are tried out.
PROBE_ROWS = 16
CHECKED_NUMBERS = 2**19  # A fingerprint reads about this many elements of a large tensor.


def with_offsets(output: Any, offsets: Tensor | None) -> Any:
    if offsets is None:
        return output
    if not isinstance(output, Tensor) or output.shape[:1] != offsets.shape[:1]:
        raise TypeError("An offset needs a model whose output is a tensor, with the rows first.")
    check_offset_shape(offsets, output.shape[1:].numel())
    shape = output.shape if offsets.numel() == output.numel() else (-1, *[1] * (output.ndim - 1))
    return output + converted(offsets, output).reshape(shape)


@dataclass(frozen=True)
class Task:
    model: nn.Module
    loss_fn: Callable[[Any, Any], Tensor]
    rows: Rows
    weights: Tensor | None
    shard: Shard
    batch_size: int | None
    memory_budget: int
    progress: bool | None
    target_checks: Mapping[Any, TargetCheck]  # From the loss families, by torch function.
    places: Tensor | None = None  # Each row's number as the user knows it, if that differs.
    feed: Feed | None = None
    offsets: Tensor | None = None  # Added to the model's outputs.

    def with_feed(self, like: Tensor) -> Task:
        """Find out, on a few rows, in which dtypes the model and the loss take their batch."""
        feed = Feed(like.detach().new_empty(0))
        if not len(self.rows):
            return replace(self, feed=feed)
        batch = self.first_rows[0]

        def model(inputs: Any) -> Any:
            return self.output(replace(batch, inputs=inputs))

        def loss(target: Any) -> None:
            value = self.checked_loss(output, replace(batch, target=target), lambda _: None)
            outputs = [tensor for tensor in tensors_in(output) if tensor.requires_grad]
            if outputs and value.requires_grad:  # Some losses check dtypes only in backward.
                torch.autograd.grad(value, outputs, retain_graph=True, allow_unused=True)

        with torch.enable_grad():
            for_inputs, output = feed.first_that_runs(batch.inputs, FOR_INPUTS, model)
            for_target, _ = feed.first_that_runs(batch.target, FOR_TARGETS, loss)
        return self.using(Feed(feed.like, for_inputs, for_target))

    def using(self, feed: Feed) -> Task:
        task = replace(self, feed=feed)
        vars(task)["first_rows"] = self.first_rows  # A loader serves only one read at a time.
        return task

    def fed(self, batch: Batch) -> Batch:
        assert self.feed is not None
        return self.feed(batch)

    def output(self, batch: Batch) -> Any:
        with contextlib.ExitStack() as stack:
            for wrapper in self._inner_ddp:  # The oracles sum over the ranks themselves.
                vars(wrapper)["forward"] = wrapper.module
                stack.callback(vars(wrapper).pop, "forward")
            output = batch.through(self.model, self._keywords)
        # torch's own losses cannot take the output object of a Hugging Face model.
        loss_module = getattr(getattr(self.loss_fn, "func", self.loss_fn), "__module__", "")
        return getattr(output, "logits", output) if loss_module.startswith("torch.") else output

    def checked_loss(
        self, output: Any, batch: Batch, observe: Callable[[Call], None], first_row: int = 0
    ) -> Tensor:
        def check(call: Call) -> None:
            check_no_broadcast(call)
            target = call.argument(1, "target")
            if call.function in self.target_checks and isinstance(target, Tensor):
                self.target_checks[call.function](call, target, first_row)

        with Tape(observe, check=check):
            loss = self.loss_fn(output, batch.target)
        check_scalar(loss, "loss_fn")
        is_made_for_one_size = not self.rows.can_sample and batch.size == len(self.rows)
        if not (first_row or is_made_for_one_size):
            check_mean(self.loss_fn, output, batch)
        return loss

    def non_finite_row(self) -> NonFiniteLoss | None:
        """An error that names the first row with a NaN or an infinity, if any."""
        batches = numbered(self.rows.read(None, self.batch_size or DEFAULT_BATCH))
        return next(filter(None, (first_non_finite(batch, row) for row, batch in batches)), None)

    @property
    def has_batch_statistics(self) -> bool:
        """Whether a row's output depends on its batch, as with BatchNorm in training."""
        return any(module.training for module in self._batch_norms)

    @functools.cached_property
    def _batch_norms(self) -> list[nn.Module]:
        return [m for m in self.model.modules() if hasattr(m, "track_running_stats")]

    @functools.cached_property
    def _inner_ddp(self) -> list[DistributedDataParallel]:
        return [m for m in self.model.modules() if isinstance(m, DistributedDataParallel)]

    @functools.cached_property
    def _keywords(self) -> frozenset[str] | None:
        """The names that `forward` takes, or None if it takes any."""
        try:
            parameters = inspect.signature(self.model.forward).parameters
        except ValueError:  # A traced model has no signature.
            return None
        takes_any = any(p.kind is p.VAR_KEYWORD for p in parameters.values())
        return None if takes_any else frozenset(parameters)

    @functools.cached_property
    def first_rows(self) -> tuple[Batch, bool]:
        """A few rows, and whether reading them again gives other inputs, as augmentation does."""
        count = min(self.batch_size or PROBE_ROWS, PROBE_ROWS, len(self.rows))
        rows = torch.arange(count, device="cpu")
        with torch.random.fork_rng(devices=[]):
            first, again = (next(self.rows.read(rows, len(rows))) for _ in range(2))
        return first, checksum(first.inputs) != checksum(again.inputs)

    @property
    def is_augmented(self) -> bool:
        return len(self.rows) > 0 and self.first_rows[1]

    @property
    def has_own_batches(self) -> bool:
        """Whether a loader forms the batches, and not we."""
        return self.rows.batch_size is not None

    def halves(self) -> Iterator[tuple[int, Batch]]:
        """The two halves of `first_rows`, each with the number of its first row."""
        size = self.first_rows[0].size
        for rows in torch.arange(size, device="cpu").tensor_split(2) if size > 1 else ():
            yield int(rows[0]), next(self.rows.read(rows, size))

    def fingerprint(self, evidence: Iterable[Any]) -> str:
        """A digest of the data, the frozen parameters and further evidence, on all ranks.

        It covers only what the user supplied, since computed values differ between machines.
        """
        items = [
            *evidence,
            self.weights,
            [p for p in self.model.parameters() if not p.requires_grad],
        ]
        items += [] if self.offsets is None else [self.offsets]
        if isinstance(self.rows, TensorRows):
            items += [self.rows.whole.inputs, self.rows.whole.target, self.rows.subset]
        elif len(self.rows):
            batch, augmented = self.first_rows
            items += [] if augmented else [batch.inputs, batch.target]
        own = [
            len(self.rows),
            *(i if isinstance(i, str) else checksum(i, CHECKED_NUMBERS) for i in items),
        ]
        return hashlib.sha256(repr(self.shard.ranks.gather(own)).encode()).hexdigest()[:32]
