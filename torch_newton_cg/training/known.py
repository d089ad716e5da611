"""Fits of a head that the caller has described in full, so that no model is traced or stepped."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..core.flat import FlatParameters
from ..core.protocols import Meter
from ..core.report import Status
from ..data.arrays import as_tensors
from ..data.shards import Ranks, Shard
from ..linear.direct import Outcome, solve_directly
from ..linear.families import FAMILIES
from ..linear.families.base import Options, mean_over_rows, with_offset
from ..linear.features import DenseFeatures
from ..linear.head import Head
from ..linear.oracle import LinearOracle
from ..linear.sparse import SparseFeatures
from ..method.iterate import Iterate
from ..method.state import LastStep, Progress, RunState
from ..optimizer.recipes import for_head


class KnownHead:
    """Arrays on the CPU under one of the families. Each solve goes on from the one before."""

    def __init__(
        self,
        loss: tuple[Callable[..., Tensor], Options],
        X: Any,
        y: np.ndarray,
        weights: np.ndarray | None,
        offset: np.ndarray | None,
        outputs: int,
        has_bias: bool,
    ) -> None:
        matrix, target = as_tensors((X, y))
        one, shard = torch.ones((), dtype=matrix.dtype, device="cpu"), Shard(Ranks(), len(target))
        kind = DenseFeatures if matrix.layout == torch.strided else SparseFeatures
        row_weights = one if weights is None else as_tensors(weights).to(one)
        row_loss, mass = mean_over_rows(
            FAMILIES[loss[0]], loss[1], target, row_weights, outputs, shard
        )
        row_loss = with_offset(row_loss, None if offset is None else as_tensors(offset), outputs)
        weight = one.expand(outputs, matrix.shape[1])
        self.head = Head(kind(matrix, one), row_loss, weight, None, has_bias, shard)
        self.oracle = LinearOracle(self.head, FlatParameters([one]), "", False, mass)
        self.state = RunState()

    def spread(self, on_weight: float, on_bias: float, dtype: torch.dtype) -> Tensor:
        head = self.head
        vector = head.like.new_full(
            (head.outputs * (head.width + head.trains_bias),), on_weight, dtype=dtype
        )
        vector[head.outputs * head.width :] = on_bias
        return vector

    def solve(
        self, x: Tensor, decay: Tensor, l1: Tensor | None, tol: float, max_iter: int, seed: int
    ) -> Outcome:
        if l1 is None and (outcome := solve_directly(self.head, x, decay, tol, max_iter)):
            return outcome
        state, oracle, method = self.state.for_new_penalty(), self.oracle, for_head(self.head)
        for iteration in range(1, max_iter + 1):  # noqa: B007
            rng, meter = np.random.default_rng([seed, state[Progress].iteration]), Meter()
            at = Iterate(
                x=x,
                decay=decay,
                point=oracle.at(x, meter, rng, state[LastStep].trail),
                size=oracle.size,
                state=state,
                meter=meter,
                rng=rng,
                tol=tol,
                max_step=1.0,
                eps=torch.finfo(x.dtype).eps,
            )
            step = method.iterate(at, rescues=True) if l1 is None else oracle.lasso.iterate(at, l1)
            x, state, status = step.x, step.state, step.report.status
            if status is not Status.RUNNING:
                break
        self.state = state
        status = Status.MAX_ITER if status is Status.RUNNING else status
        return Outcome(x, status, step.report.gap, iteration)
