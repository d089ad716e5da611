"""Fits of a head that the caller has described in full, so that no model is traced or stepped."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..core.flat import FlatParameters
from ..core.report import Status, StepReport
from ..data.arrays import as_tensors
from ..data.shards import Ranks, Shard
from ..linear.families import FAMILIES
from ..linear.families.base import Options, mean_over_rows, with_offset
from ..linear.features.dense import DenseFeatures
from ..linear.features.sparse import SparseFeatures
from ..linear.head import Head
from ..linear.oracle import LinearOracle
from ..method.iterate import Iterate
from ..method.penalty import Penalty
from ..method.state import Progress, RunState
from ..method.step import Step
from ..optimizer.recipes import for_head
from ..solvers.choice import solver_for
from ..solvers.driver import advance, solve


@dataclass(frozen=True)
class Outcome:
    x: Tensor
    status: Status
    gap: float
    iterations: int
    diverging: list[int]  # The entries of x that grow without bound.


class ArrayHead:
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

    def solve(self, x: Tensor, penalty: Penalty, tol: float, max_iter: int, seed: int) -> Outcome:
        self.x, self.state = x, self.state.for_new_penalty()
        first, method = self.state[Progress].iteration, for_head(self.head)
        options: dict[str, Any] = {"penalty": penalty, "tol": tol, "eps": torch.finfo(x.dtype).eps}
        steps: list[Step] = []

        def take_step() -> StepReport:
            at = Iterate.of(self.oracle, self.x, self.state, seed, **options)
            solver = solver_for(self.oracle, at, method, direct_steps=0 if steps else max_iter)
            steps[:] = [step := advance(solver, at)]
            self.x, self.state = step.x, step.state
            return step.report

        status = solve(take_step, first, first + max_iter)
        report, progress = steps[-1].report, self.state[Progress]
        return Outcome(self.x, status, report.gap, report.iteration - first, progress.diverging)
