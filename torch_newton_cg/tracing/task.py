"""A model, a loss and this rank's rows: what both oracles of a finite sum are built from."""

from __future__ import annotations

import functools
import hashlib
import inspect
import zlib
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn

from ..data.batch import Batch, numbered, tensors_in
from ..data.rows import Rows, TensorRows
from ..data.shards import Shard
from .tape import Call, Tape
from .validation import TargetCheck, check_mean, check_no_broadcast, check_scalar, first_non_finite

# Rows in the first batch, and in a backbone's batches, when no loader gives a size.
DEFAULT_BATCH = 256
# Rows on which a model and its data are tried out.
PROBE_ROWS = 16
CHECKED_NUMBERS = 2**19  # A checksum reads about this many elements of a large tensor.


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

    def output(self, batch: Batch) -> Any:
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
        check_mean(self.loss_fn, output, batch)
        return loss

    def non_finite_row(self) -> str | None:
        """An error message that names the first row with a NaN or an infinity, if any."""
        for start, batch in numbered(self.rows.read(None, self.batch_size or DEFAULT_BATCH)):
            if found := first_non_finite(batch):
                part, row = found
                return f"Row {start + row} of the {part} holds a NaN or an infinity. Mend that row."
        return None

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
        rows = torch.arange(min(self.batch_size or PROBE_ROWS, PROBE_ROWS, len(self.rows)))
        with torch.random.fork_rng(devices=[]):
            first, again = (next(self.rows.read(rows, len(rows))) for _ in range(2))
        return first, _checksum(first.inputs) != _checksum(again.inputs)

    def fingerprint(self, evidence: Iterable[Any]) -> str:
        """A digest of the data, the frozen parameters and further evidence, on all ranks.

        It covers only what the user supplied, since computed values differ between machines.
        """
        items = [
            *evidence,
            self.weights,
            [p for p in self.model.parameters() if not p.requires_grad],
        ]
        if isinstance(self.rows, TensorRows):
            items += [self.rows.whole.inputs, self.rows.whole.target, self.rows.subset]
        elif len(self.rows):
            batch, augmented = self.first_rows
            items += [] if augmented else [batch.inputs, batch.target]
        own = [
            len(self.rows),
            *(item if isinstance(item, str) else _checksum(item) for item in items),
        ]
        return hashlib.sha256(repr(self.shard.ranks.gather(own)).encode()).hexdigest()[:32]


def _checksum(tree: Any) -> int:
    """A CRC of the tensors in `tree`. Of a large tensor it reads only evenly spaced rows."""
    checksum = 0
    for tensor in tensors_in(tree):
        tensor = torch.atleast_1d(tensor if tensor.layout == torch.strided else tensor.values())
        entries = tensor.detach()[:: max(tensor.numel() // CHECKED_NUMBERS, 1)].cpu().flatten()
        if entries.numel():
            packed = entries.clone(memory_format=torch.contiguous_format).view(torch.uint8)
            checksum = zlib.crc32(packed.numpy().data, checksum)
    return checksum
