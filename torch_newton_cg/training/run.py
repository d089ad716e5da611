"""A problem with its optimizer, as `fit` and `fit_path` drive them."""

from __future__ import annotations

import contextlib
import inspect
import warnings
from collections.abc import Callable, Iterator, Mapping
from typing import Any

from torch import Tensor, nn

from ..core.checks import check_positive, local_path
from ..core.flat import FlatParameters
from ..core.report import Status, StepReport
from ..kernels import native
from ..linear.oracle import LinearOracle
from ..linear.standard_errors import Optimum
from ..monitoring.progress import ProgressBar
from ..monitoring.tensorboard import TensorBoardHook, log_scalars, on_any_rank
from ..optimizer.groups import read_groups
from ..optimizer.newton_cg import NewtonCG, accept_move, status_of
from ..optimizer.objectives import opened
from ..optimizer.penalties import Penalties, Strength, by_parameter
from ..optimizer.problem import FiniteSum, head_of, penalties_of, set_penalties, task_of
from .result import FitResult, attach_optimum

PROBLEM_OPTIONS = frozenset(inspect.signature(FiniteSum).parameters) - {"model", "loss_fn", "data"}


class Run:
    """`options` are those of `FiniteSum` and of `NewtonCG`."""

    def __init__(
        self,
        model: nn.Module,
        loss_fn: Callable[[Any, Any], Tensor],
        data: Any,
        weight_decay: Strength,
        l1: Strength,
        penalize_bias: bool = False,
        paper: bool = False,
        **options: Any,
    ) -> None:
        own = {name: options.pop(name) for name in PROBLEM_OPTIONS & set(options)}
        self.problem = FiniteSum(model, loss_fn, data, **own)
        task = task_of(self.problem)
        self.given, self.model, self.ranks = model, task.model, task.shard.ranks
        trained = [p for p in model.parameters() if p.requires_grad]
        if not trained:
            raise ValueError(
                "The model has no parameter that requires a gradient, so nothing to fit."
            )
        in_loss = loss_fn.parameters() if isinstance(loss_fn, nn.Module) else ()
        if {id(p) for p in in_loss if p.requires_grad} - set(map(id, trained)):
            warnings.warn(
                "The loss has parameters of its own, but only the model's are fitted. Move them "
                "into the model, or freeze them.",
                stacklevel=3,
            )
        penalised = [p for p in trained if penalize_bias or p.ndim > 1]
        free = [p for p in trained if not penalize_bias and p.ndim <= 1]
        groups: list[dict[str, Any]] = [{"params": penalised}, {"params": free}]
        check_positive("lr", float(options.get("lr", 1)))
        self.optimizer = (NewtonCG.paper if paper else NewtonCG)(groups, **options)
        self.parameters = FlatParameters([p for p in penalised + free if p.numel()])
        self.history: list[StepReport] = []
        self._spent = 0.0  # The passes of earlier solves.
        self._board: TensorBoardHook | None = None
        self.change_penalty(weight_decay, l1)

    def trained(self) -> dict[str, Tensor]:
        """All that training changes, by its names in the model as given, wrappers and all."""
        named = self.given.named_parameters()
        trained = {name: p.detach() for name, p in named if p.requires_grad}
        return trained if self.problem.tuned else trained | dict(self.given.named_buffers())

    def penalty_text(self) -> str:
        decays = read_groups(self.optimizer.param_groups).values()
        return repr([*decays, *penalties_of(self.problem).key()])

    def fingerprint(self) -> str:
        with opened(self.problem, self.parameters.tensors) as objective:
            return objective.oracle.fingerprint

    def change_penalty(
        self, weight_decay: Strength, l1: Strength, start: Tensor | None = None
    ) -> None:
        """Set the penalty, clear the history and move to any `start`. Keep the preconditioner."""
        group, self.history, l2 = self.optimizer.param_groups[0], [], {}
        if isinstance(weight_decay, Tensor):
            weight_decay, l2 = 0.0, by_parameter("weight_decay", weight_decay, group["params"])
        group["weight_decay"] = weight_decay
        set_penalties(self.problem, Penalties(by_parameter("l1", l1, group["params"]), l2))
        if start is not None:
            self.parameters.write(start)
            accept_move(self.optimizer, start)

    @contextlib.contextmanager
    def watched(self, log_dir: Any, progress: bool | None) -> Iterator[None]:
        """On rank 0 of the group, show the optimizer's reports."""
        log_dir = local_path("log_dir", log_dir)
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
        passes, self._spent = last.passes - self._spent, last.passes
        oracle = head_of(self.problem)
        kernels = native.chosen if oracle and native.takes(oracle.head.like) else "torch"
        result = FitResult(converged, status, last.loss, passes, self.history, tuned, kernels)
        if oracle:
            self._attach_optimum(result, oracle)
        return result

    def _attach_optimum(self, result: FitResult, oracle: LinearOracle) -> None:
        flat, penalties = oracle.parameters, penalties_of(self.problem)
        decays = read_groups(self.optimizer.param_groups)
        decay = penalties.added_to(flat.spread(decays[p] for p in flat.tensors), flat.tensors)
        l1, weights = penalties.flat_l1(flat.tensors), task_of(self.problem).weights
        optimum = Optimum(oracle.head, flat.read(), decay, l1, weights, oracle.mass)
        names = {id(p): name for name, p in self.given.named_parameters()}
        attach_optimum(result, optimum, [names[id(p)] for p in flat.tensors], flat)
