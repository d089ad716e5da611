"""What tells one problem from another, whatever the device, the path or the print options.

Tensors that the user supplied are compared by a digest. Code, such as an activation or a constant
in the loss, is compared by the losses that it gives.
"""

from __future__ import annotations

import hashlib
import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..autograd.domain import value_or_nan
from ..core.devices import RandomState, converted
from ..core.protocols import Meter
from ..data.batch import checksum, map_tensors, tensors_in
from ..data.loaders import LoaderRows
from ..data.rows import TensorRows
from ..data.shards import Ranks
from ..linear.point import LinearPoint
from ..optimizer.objectives import opened
from ..optimizer.problem import task_of, without_side_effects
from ..tracing.task import PROBE_ROWS
from .run import Run

MULTIPLES = (1.0, 0.5, -0.25)  # The losses are taken at these multiples of the parameters.
# Losses agree to this share on one kind of device, and to the second across devices.
SAME_DEVICE, OTHER_DEVICE = 2e-5, 5e-3


def digest(run: Run) -> str:
    task = task_of(run.problem)
    frozen, rows = [p for p in task.model.parameters() if not p.requires_grad], task.rows
    keys = rows.subset if isinstance(rows, TensorRows) else getattr(rows, "indices", None)
    by_row = [keys if isinstance(rows, TensorRows) else None, task.weights, task.offsets]
    if isinstance(keys, Tensor):  # A sampler may draw another order in the next run.
        order = keys.argsort(stable=True)
        by_row = map_tensors(lambda values: values[order], by_row)
    items: list[Any] = [len(rows), checksum([frozen, by_row[1:]])]
    if isinstance(rows, TensorRows):
        tensors = list(tensors_in((rows.whole.inputs, rows.whole.target, by_row[0])))
        sparse = [tensor for tensor in tensors if tensor.layout == torch.sparse_csr]
        places = [(t.crow_indices().long(), t.col_indices().long()) for t in sparse]
        items += [checksum([tensors, places]), [tuple(tensor.shape) for tensor in tensors]]
    elif isinstance(rows, LoaderRows) and rows.indices is not None:
        keys = rows.indices.tolist() if isinstance(rows.indices, Tensor) else rows.indices
        items.append(sorted(map(repr, keys)))
    if not run.problem.tuned:  # The losses are taken without dropout.
        rates = (getattr(m, "p", None) for m in task.model.modules() if m.training)
        items += [rate for rate in rates if isinstance(rate, float) and rate]
    return hashlib.sha256(repr(run.ranks.gather(items)).encode()).hexdigest()[:32]


def losses(run: Run) -> list[float] | None:
    """The mean loss at multiples of the current parameters. Random data needs a stand-in."""
    task, x = task_of(run.problem), run.parameters.read()
    random_state = RandomState(x.device)
    with opened(run.problem, run.parameters.tensors) as objective:
        is_random = objective.oracle.is_random
    if is_random and (run.problem.tuned or task.shard.ranks.max(task.is_augmented)):
        return _losses_of_fixed_outputs(run)
    dropping = [m for m in task.model.modules() if is_random and m.training]
    dropping = [m for m in dropping if not hasattr(m, "track_running_stats")]
    found, has_drawn = [], False
    try:
        for module in dropping:
            module.training = False
        for multiple in MULTIPLES:
            run.parameters.write(multiple * x)
            with opened(run.problem, run.parameters.tensors) as objective:
                found.append(_loss(objective.oracle, objective.parameters.read()))
                has_drawn |= random_state.has_advanced()
    finally:
        run.parameters.write(x)
        for module in dropping:
            module.training = True
    return None if run.ranks.max(has_drawn) else found


def _losses_of_fixed_outputs(run: Run) -> list[float] | None:
    """Each rank's loss on its first targets. None if that is random too."""
    task, like = task_of(run.problem), run.parameters.tensors[0]

    def made_up(tensor: Tensor) -> Tensor:
        values = torch.arange(tensor.numel(), device=tensor.device).sin().view_as(tensor) / 3 + 0.5
        return values.to(tensor.dtype) if tensor.is_floating_point() else tensor

    def own() -> float:
        fed = task.with_feed(like)
        batch = fed.fed(next(task.rows.read(torch.arange(size, device="cpu"), size)))
        return float(task.loss_fn(map_tensors(made_up, fed.output(batch)), batch.target))

    size = min(len(task.rows), task.batch_size or PROBE_ROWS, PROBE_ROWS)
    with without_side_effects(task.model, like.device), torch.no_grad():
        first, again = (value_or_nan(own, math.nan, Ranks()) if size else 0.0 for _ in range(2))
    found = run.ranks.gather(first if first == again else None)
    return None if None in found else found


def _loss(oracle: Any, x: Tensor) -> float:
    """A head's loss is cheap in float64, where the order of the sums does not matter."""
    point = oracle.at(x, Meter(), np.random.default_rng(0))
    if isinstance(point, LinearPoint):
        precise = point.precise()
        return precise.value(converted(x, precise.like))[0]
    return point.loss_or_nan()


def agree(saved: list[float] | None, own: list[float] | None, same_device: bool) -> bool:
    if saved is None or own is None or len(saved) != len(own):
        return saved is own
    share = SAME_DEVICE if same_device else OTHER_DEVICE
    finite = [(a, b) for a, b in zip(saved, own, strict=True) if math.isfinite(a + b)]
    scale = min((abs(a) for a, _ in finite[1:]), default=0.0)  # The first loss may be near zero.
    return all(abs(a - b) <= share * max(abs(a), scale) for a, b in finite)
