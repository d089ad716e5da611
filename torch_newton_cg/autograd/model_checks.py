"""What a few rows show about a model and its loss, before the first step through autograd."""

from __future__ import annotations

import operator
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import torch
from torch import Tensor

from ..core.devices import RandomState
from ..core.flat import FlatParameters
from ..data.batch import Batch, checksum, numbered, tensors_in
from ..data.loaders import LoaderRows
from ..data.shards import Ranks
from ..tracing.coupling import loss_couples_rows, outputs_differ
from ..tracing.row_losses import mean_loss
from ..tracing.tape import METADATA, RESHAPES, Call, Tape
from ..tracing.task import DEFAULT_BATCH, PROBE_ROWS, Task
from ..tracing.validation import CLASS_LOSSES
from ..tracing.widening import Widening
from .domain import value_or_nan
from .float64 import failure_in_float64
from .graphs.graph import loss_gradient

# The loss is checked on this share of the rows, but on no more than DEFAULT_BATCH.
CHECKED_SHARE = 1 / 4
# Outputs in one check of all targets. Among more, a rare row would not show.
CHECKED_NUMBERS = 2**12
# A layer of zeros gives all rows the same output, so for the checks it gets entries of this size.
NUDGE = 0.01
SLOPE_ULPS = 1000  # A slope below so many ulps of the loss may be round-off.


@dataclass(frozen=True)
class Findings:
    reached: list[bool]  # For each parameter, whether these rows use it.
    row_bytes: float = 1.0
    graph_bytes: float = 1.0
    evidence: list[Any] = field(default_factory=list)  # The loss's calls, for the fingerprint.
    is_random: bool = False
    loss_couples_rows: bool = False
    model_couples_rows: bool = False
    changes_batch: bool = False  # In place.
    without_float64: str | None = None  # Why the loss cannot be checked in float64.
    sloped: frozenset[int] = frozenset()  # The parameters of one entry whose slope is no round-off.


def check_model(task: Task, parameters: FlatParameters) -> Findings:
    (first, is_augmented), saved = task.first_rows, []
    batch, random_state = task.fed(first), RandomState(parameters.tensors[0].device)
    held = {
        tensor.untyped_storage().data_ptr()
        for tensor in task.model.state_dict().values()
        if isinstance(tensor, Tensor) and tensor.layout == torch.strided
    }

    def measure(tensor: Tensor) -> Tensor:
        if tensor.layout == torch.strided and tensor.untyped_storage().data_ptr() not in held:
            saved.append(tensor.nbytes)
        return tensor.detach()

    calls: list[Call] = []
    with torch.enable_grad():
        with torch.autograd.graph.saved_tensors_hooks(measure, lambda tensor: tensor):
            output = task.output(batch)
        is_random = random_state.has_advanced()
        loss = task.checked_loss(output, batch, calls.append)
    is_random_loss = not is_random and random_state.has_advanced()
    changes = checksum(batch) != checksum(task.fed(first)) or any(
        t._version for t in tensors_in(batch)
    )
    _check_all_targets(task, batch, calls)
    pieces, noise_level = loss_gradient(loss, parameters), SLOPE_ULPS * parameters.eps * loss.item()
    reached = [piece is not None for piece in pieces]
    scalars = {k: p for k, p in enumerate(pieces) if p is not None and p.numel() == 1}
    sloped = frozenset(k for k, p in scalars.items() if not abs(p.sum().item()) <= abs(noise_level))
    evidence: list[Any] = []
    for call in calls:
        constants = [a for a in (*call.args, *call.kwargs.values()) if isinstance(a, int | float)]
        evidence += [call.name, repr(constants), list(call.kwargs.values())]

    x, is_random = parameters.read(), is_random or is_augmented
    noise = torch.arange(len(x), device=x.device).to(x).sin() * NUDGE
    zeros = parameters.spread(float(not tensor.any()) for tensor in parameters.tensors)
    in_loss = in_model = False
    # Whether the loss is a single call of one of torch's own.
    is_one_call = sum(call.name not in METADATA | RESHAPES for call in calls) == 1
    # A check may fail because the rows are not on the first axis. A fault in the data shows again
    # in the first step, with its cause.
    with parameters.holding(x + noise * zeros, x), torch.enable_grad():
        if not is_random_loss:
            in_loss = value_or_nan(lambda: _loss_couples_rows(task), False, Ranks())
        if not (is_random_loss or in_loss or is_one_call or isinstance(task.rows, LoaderRows)):
            in_loss = value_or_nan(lambda: _rare_targets_couple_rows(task), False, Ranks())
        if not (is_random or task.has_batch_statistics):
            in_model = value_or_nan(lambda: _model_couples_rows(task), False, Ranks())
    row_bytes = batch.nbytes / batch.size
    graph_bytes = row_bytes + sum(saved) / batch.size
    is_random = is_random or is_random_loss
    reason = "the model is random, or uses batch statistics"
    is_repeatable = not (is_random or task.has_batch_statistics)
    failure = (
        failure_in_float64(partial(_reached_in_float64, task, parameters), reached)
        if is_repeatable
        else reason
    )
    flags = is_random, in_loss, in_model, changes
    return Findings(reached, row_bytes, graph_bytes, evidence, *flags, failure, sloped)


def _reached_in_float64(task: Task, parameters: FlatParameters) -> list[bool]:
    batch = task.fed(task.first_rows[0])
    with torch.enable_grad(), (widening := Widening(parameters)):
        loss = task.loss_fn(task.output(batch), batch.target)
    return [piece is not None for piece in loss_gradient(loss, widening.parameters)]


def _check_all_targets(task: Task, batch: Batch, calls: list[Call]) -> None:
    """Check all labels now: a sample might reach a wrong one only after parameters change."""
    for call in calls:
        check = task.target_checks.get(call.function)
        if check and call.args[1:2] and call.args[1] is batch.target:
            for first_row, other in numbered(task.rows.read(None, task.batch_size or 2**14)):
                check(call, other.target, first_row)


def _loss_couples_rows(task: Task) -> bool:
    """The rows of each batch are spread over the data, which may be sorted."""
    total = len(task.rows)
    count = min(max(int(CHECKED_SHARE * total), PROBE_ROWS), DEFAULT_BATCH, total)
    rows = torch.arange(count, device="cpu") * (total - 1) // max(count - 1, 1)
    size = max(task.batch_size or 2 * PROBE_ROWS, 2)
    groups = -(-count // size)
    batches = (b for k in range(groups) for b in task.rows.read(rows[k::groups], size))
    return any(
        loss_couples_rows(partial(_mean, task), task.output(batch), batch.target, batch.size)
        for batch in map(task.fed, batches if task.rows.can_sample else ())
        if batch.size > 1
    )


def _rare_targets_couple_rows(task: Task) -> bool:
    """All targets in memory, against the first rows' outputs, so that the model need not run."""
    first = task.fed(task.first_rows[0])
    output, feed = task.output(first), task.feed
    if not (feed and isinstance(output, Tensor) and output.shape[:1] == (first.size,)):
        return False
    size = task.rows.batch_size or max(CHECKED_NUMBERS // output[0].numel(), PROBE_ROWS)
    for batch in task.rows.read(None, size):
        shapes = ([t.shape[1:] for t in tensors_in(b.target)] for b in (batch, first))
        if batch.size > 1 and operator.eq(*shapes):
            outputs = output[torch.arange(batch.size, device=output.device) % first.size]
            target = feed.converted(batch.target, feed.target)
            if loss_couples_rows(partial(_mean, task), outputs, target, batch.size):
                return True
    return False


def _mean(task: Task, output: Any, target: Any, size: int) -> tuple[float, Tensor]:
    calls: list[Call] = []
    with Tape(calls.append, CLASS_LOSSES):
        mass, loss = mean_loss(task.loss_fn, output, target, size, None, calls)
    return mass, loss.detach()


def _model_couples_rows(task: Task) -> bool:
    if task.has_own_batches:
        return False
    many = task.first_rows[0]
    outputs = task.output(task.fed(many))
    return any(
        outputs_differ(outputs, many.size, task.output(task.fed(half)), start, half.size)
        for start, half in task.halves()
    )
