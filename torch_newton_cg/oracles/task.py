"""A model, a loss and this rank's rows: what both oracles of a finite sum are built from."""

from __future__ import annotations

import functools
import hashlib
import inspect
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn

from ..data.batch import Batch, numbered, tensors_in
from ..data.rows import Rows
from ..data.shards import Shard
from .tape import Call, Tape
from .validation import (
    check_call_targets,
    check_mean,
    check_no_broadcast,
    check_scalar,
    first_non_finite,
)

# Rows in the first batch, and in a backbone's batches, when no loader gives a size.
DEFAULT_BATCH = 256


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
            check_call_targets(call, call.argument(1, "target"), first_row)

        with Tape(observe, check=check):
            loss = self.loss_fn(output, batch.target)
        check_scalar(loss, "loss_fn")
        check_mean(self.loss_fn, output, batch)
        return loss

    def non_finite_row(self) -> str | None:
        """A sentence on the first row that holds a NaN or an infinity."""
        for start, batch in numbered(self.rows.read(None, self.batch_size or DEFAULT_BATCH)):
            if found := first_non_finite(batch):
                part, row = found
                return f"Row {start + row} of the {part} holds a NaN or an infinity. Mend that row."
        return None

    @functools.cached_property
    def _keywords(self) -> frozenset[str] | None:
        """The names that `forward` takes, or None if it takes any."""
        parameters = inspect.signature(self.model.forward).parameters
        takes_any = any(p.kind is p.VAR_KEYWORD for p in parameters.values())
        return None if takes_any else frozenset(parameters)

    def fingerprint(self, evidence: Iterable[Any]) -> str:
        """A digest of the evidence on all ranks. Tensors count by some evenly spaced entries."""
        digest = hashlib.sha256(repr(len(self.rows)).encode())
        for item in (*evidence, self.weights):
            for tensor in tensors_in(item):
                tensor = (tensor if tensor.layout == torch.strided else tensor.values()).detach()
                tensor = torch.atleast_1d(tensor)
                entries = tensor[:: max(tensor.numel() // 2**16, 1)]
                digest.update(entries.cpu().double().contiguous().numpy().tobytes())
            digest.update(item.encode() if isinstance(item, str) else b"")
        joined = "".join(self.shard.ranks.gather(digest.hexdigest()))
        return hashlib.sha256(joined.encode()).hexdigest()[:32]
