"""A problem with its optimizer, as `fit` and `fit_path` drive them."""

from __future__ import annotations

import contextlib
import inspect
import warnings
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

from torch import Tensor, nn

from ..core.checks import check_local, check_non_negative
from ..core.errors import ConvergenceWarning
from ..core.flat import FlatParameters
from ..core.report import Status, StepReport
from ..monitoring.progress import ProgressBar
from ..monitoring.tensorboard import TensorBoardHook, log_scalars, on_any_rank
from ..optimizer.groups import read_groups
from ..optimizer.newton_cg import NewtonCG, accept_move, status_of
from ..optimizer.objectives import opened
from ..optimizer.problem import FiniteSum, task_of

PROBLEM_OPTIONS = frozenset(inspect.signature(FiniteSum).parameters) - {"model", "loss_fn", "data"}


@dataclass(frozen=True)
class FitResult:
    """`loss` includes the penalty, and `tuned` tells if the path for linear heads was taken."""

    converged: bool
    status: Status
    loss: float
    passes: float
    history: list[StepReport]
    tuned: bool

    def __repr__(self) -> str:
        return (
            f"FitResult(converged={self.converged}, status={self.status.name}, "
            f"loss={self.loss:.8g}, passes={self.passes:.3g}, iterations={len(self.history)})"
        )


def warn_unless_converged(result: FitResult) -> None:
    if not result.converged:
        warnings.warn(
            f"The fit stopped unconverged after {len(result.history)} iterations, at an "
            f"estimated gap of {result.history[-1].gap:.1e}. {result.status}",
            ConvergenceWarning,
            stacklevel=3,
        )


class Run:
    """`options` are those of `FiniteSum` and of `NewtonCG`."""

    def __init__(
        self,
        model: nn.Module,
        loss_fn: Callable[[Any, Any], Tensor],
        data: Any,
        weight_decay: float,
        penalize_bias: bool = False,
        paper: bool = False,
        **options: Any,
    ) -> None:
        check_non_negative("weight_decay", weight_decay)
        own = {name: options.pop(name) for name in PROBLEM_OPTIONS & set(options)}
        self.problem = FiniteSum(model, loss_fn, data, **own)
        task = task_of(self.problem)
        self.given, self.model, self.ranks = model, task.model, task.shard.ranks
        trained = [p for p in model.parameters() if p.requires_grad]
        if not trained:
            raise ValueError(
                "The model has no parameter that requires a gradient, so nothing to fit."
            )
        penalised = [p for p in trained if penalize_bias or p.ndim > 1]
        free = [p for p in trained if not penalize_bias and p.ndim <= 1]
        groups: list[dict[str, Any]] = [
            {"params": penalised, "weight_decay": weight_decay},
            {"params": free},
        ]
        self.optimizer = (NewtonCG.paper if paper else NewtonCG)(groups, **options)
        self.parameters = FlatParameters([p for p in penalised + free if p.numel()])
        self.history: list[StepReport] = []
        self._board: TensorBoardHook | None = None

    def trained(self) -> dict[str, Tensor]:
        """All that training changes, by its names in the model as given, wrappers and all."""
        named = self.given.named_parameters()
        trained = {name: p.detach() for name, p in named if p.requires_grad}
        return trained if self.problem.tuned else trained | dict(self.given.named_buffers())

    def penalty_text(self) -> str:
        return repr(list(read_groups(self.optimizer.param_groups)[0].values()))

    def fingerprint(self) -> str:
        with opened(self.problem, self.parameters.tensors) as objective:
            return objective.oracle.fingerprint

    def change_penalty(self, weight_decay: float, start: Tensor | None) -> None:
        """Set the penalty, clear the history and move to any `start`. Keep the preconditioner."""
        self.optimizer.param_groups[0]["weight_decay"], self.history = weight_decay, []
        if start is not None:
            self.parameters.write(start)
            accept_move(self.optimizer, start)

    @contextlib.contextmanager
    def watched(self, log_dir: Any, progress: bool | None) -> Iterator[None]:
        """On rank 0 of the group, show the optimizer's reports."""
        check_local("log_dir", log_dir)
        with contextlib.ExitStack() as stack:
            if self.ranks.rank == 0:
                bar = ProgressBar(progress, start=len(self.history))
                self.optimizer.register_report_hook(stack.enter_context(contextlib.closing(bar)))
                if log_dir is not None:
                    board = on_any_rank(TensorBoardHook(log_dir))
                    self._board = stack.enter_context(contextlib.closing(board))
                    self.optimizer.register_report_hook(self._board)
            yield

    def log(self, scalars: Mapping[str, float]) -> None:
        """Log the scalars to TensorBoard, at the latest iteration."""
        if self._board:
            log_scalars(self._board, self.history[-1].iteration, scalars)

    def solve(self, max_iter: int, after_step: Callable[[], None] | None = None) -> FitResult:
        """Step until the run ends or its history has `max_iter` reports."""
        status = status_of(self.optimizer)
        if not self.history or status is Status.MAX_PASSES:  # The budget may now be larger.
            status = Status.RUNNING
        while status is Status.RUNNING and len(self.history) < max_iter:
            self.optimizer.step(self.problem)
            assert self.optimizer.report is not None
            self.history.append(self.optimizer.report)
            status = self.history[-1].status
            if after_step:
                after_step()
        status, last = Status.MAX_ITER if status is Status.RUNNING else status, self.history[-1]
        converged, tuned = status is Status.CONVERGED, bool(self.problem.tuned)
        return FitResult(converged, status, last.loss, last.passes, self.history, tuned)
