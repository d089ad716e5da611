"""A problem with its optimizer, as `fit` and `fit_path` drive them."""

from __future__ import annotations

import contextlib
import math
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import fields, replace
from typing import Any

from torch import Tensor, nn

from ..core.checks import check_positive, local_path
from ..core.flat import FlatParameters
from ..core.report import Status, StepReport
from ..kernels import native
from ..method.iteration import Method
from ..monitoring.progress import ProgressBar
from ..monitoring.tensorboard import TensorBoardHook, driven_hook, log_result, log_scalars
from ..optimizer.groups import read_groups
from ..optimizer.newton_cg import NewtonCG, accept_move, progress_of
from ..optimizer.objectives import opened
from ..optimizer.penalties import Penalties, Strength, by_parameter, mean_strength
from ..optimizer.problem import (
    FiniteSum,
    head_of,
    penalties_of,
    reason_for_path,
    set_penalties,
    task_of,
)
from ..solvers.driver import solve
from .constraints import checked_bounds, checked_centres, warn_of_lost_classes
from .covariance.estimate import Optimum
from .explanation import SOLVERS, evidence_for, names_of
from .keywords import PROBLEM_OPTIONS
from .result import ASKED_FOR, FitResult, attach_notes, attach_optimum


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
        bounds: Any = None,
        toward: Any = None,
        **options: Any,
    ) -> None:
        own = {name: options.pop(name) for name in PROBLEM_OPTIONS & set(options)}
        self.problem = FiniteSum(model, loss_fn, data, **own)
        self.reading_options = {k: own[k] for k in own.keys() & {"batch_size", "memory_budget"}}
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
        if unused := [name for name in ("betas", "eps", "rate") if name in options]:
            warnings.warn(
                f"Only the batch step reads {' and '.join(unused)}, and this is a Newton-CG fit.",
                stacklevel=3,
            )
        penalised = [p for p in trained if penalize_bias or p.ndim > 1]
        free = [p for p in trained if not penalize_bias and p.ndim <= 1]
        groups: list[dict[str, Any]] = [{"params": penalised}, {"params": free}]
        centres = checked_centres(toward, model, penalised)
        self._limits = Penalties(centres=centres, bounds=checked_bounds(bounds, model, penalised))
        check_positive("lr", float(options.get("lr", 1)))
        self.optimizer = (NewtonCG.paper if paper else NewtonCG)(groups, **options)
        self.parameters = FlatParameters([p for p in penalised + free if p.numel()])
        has_parts = any(options.get(part.name) is not None for part in fields(Method))
        self._solver = "parts" if has_parts else "paper" if paper else "default"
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
        return repr([*decays, *penalties_of(self.problem).key])

    def fingerprint(self) -> str:
        with opened(self.problem, self.parameters.tensors) as objective:
            return objective.oracle.fingerprint

    def change_penalty(
        self, weight_decay: Strength, l1: Strength, start: Tensor | None = None
    ) -> None:
        """Set the penalty, clear the history and move to any `start`. Keep the preconditioner."""
        group, self.history, l2 = self.optimizer.param_groups[0], [], {}
        if not group["params"] and (mean_strength(weight_decay) or mean_strength(l1)):
            warnings.warn(
                "The penalty reaches no parameter: it covers matrices, and this model trains only "
                "vectors and scalars. Pass penalize_bias=True to cover those too.",
                stacklevel=4,
            )
        if isinstance(weight_decay, Tensor):
            weight_decay, l2 = 0.0, by_parameter("weight_decay", weight_decay, group["params"])
        group["weight_decay"] = weight_decay
        lasso = by_parameter("l1", l1, group["params"])
        set_penalties(self.problem, replace(self._limits, l1=lasso, l2=l2))
        if start is not None:
            self.parameters.write(start)
            self._clamp()
            accept_move(self.optimizer, self.parameters.read())

    @contextlib.contextmanager
    def within_bounds(self) -> Iterator[None]:
        """Move the start into the bounds. An error before the first step undoes that."""
        before = {p: p.detach().clone() for p in self._limits.bounds}
        self._clamp()
        try:
            yield
        except BaseException:
            for p, values in before.items() if self.optimizer.report is None else ():
                p.detach().copy_(values)
            raise

    def _clamp(self) -> None:
        for p, box in self._limits.bounds.items():
            p.detach().clamp_(box.lower.to(p.device), box.upper.to(p.device))

    @contextlib.contextmanager
    def watched(self, log_dir: Any, progress: bool | None, **options: Any) -> Iterator[None]:
        """On rank 0 of the group, show the optimizer's reports, and log the caller's `options`."""
        log_dir = local_path("log_dir", log_dir)
        with contextlib.ExitStack() as stack:
            if self.ranks.rank == 0:
                bar = ProgressBar(progress, start=len(self.history))
                self.optimizer.register_report_hook(stack.enter_context(contextlib.closing(bar)))
                if log_dir is not None:
                    self._board = driven_hook(log_dir, options)
                    stack.enter_context(contextlib.closing(self._board))
                    self.optimizer.register_report_hook(self._board)
            yield

    def log(self, scalars: Mapping[str, float], step: int | None = None) -> None:
        """Log the scalars to TensorBoard, by default at the latest iteration."""
        if self._board:
            log_scalars(self._board, self.history[-1].iteration if step is None else step, scalars)

    def log_result(
        self,
        result: FitResult,
        weight_decay: Strength,
        l1: Strength,
        validation: Sequence[float] | None,
    ) -> None:
        """All describe the parameters that the model keeps. The passes are the whole run's."""
        if self._board:
            names = "validation_loss", "validation_score"
            numbers = dict(zip(names, validation or (), strict=False))
            numbers |= {"loss": result.loss, "gap": result.history[-1].gap, "passes": self._spent}
            penalties = {"weight_decay": mean_strength(weight_decay), "l1": mean_strength(l1)}
            log_result(self._board, result.status, numbers, penalties)

    def solve(self, max_iter: int, after_step: Callable[[], Status | None] | None = None) -> Status:
        """Step until the run ends, its history has `max_iter` reports, or `after_step` stops it."""

        def take_step() -> StepReport:
            self.optimizer.step(self.problem)
            assert self.optimizer.report is not None
            self.history.append(report := self.optimizer.report)
            stop = after_step() if after_step else None
            return (
                replace(report, status=stop) if stop and report.status is Status.RUNNING else report
            )

        progress = progress_of(self.optimizer)
        status, first = progress.status, progress.iteration
        # After MAX_PASSES, the budget may now be larger.
        if not self.history or status in (Status.RUNNING, Status.MAX_PASSES):
            status = solve(take_step, first, first + max_iter - len(self.history))
        return status

    def result(self, status: Status, kept: StepReport) -> FitResult:
        """`kept` is the report of the parameters that the model holds."""
        history, oracle = list(self.history), head_of(self.problem)
        converged, tuned = status is Status.CONVERGED, bool(self.problem.tuned)
        passes, self._spent = history[-1].passes - self._spent, history[-1].passes
        kernels = native.chosen if oracle and native.takes(oracle.head.like) else "torch"
        notes = self._notes(status, kernels)
        if status in ASKED_FOR:
            history[-1], notes["Evidence"] = replace(history[-1], status=status), ""
        if kept is not self.history[-1]:
            notes["Evidence"] = f"The model holds the parameters of iteration {kept.iteration}."
        result = FitResult(converged, status, kept.loss, passes, history, tuned, kernels)
        attach_notes(result, notes)
        optimum = self._optimum(math.nan if kept.loss_is_estimate else kept.loss)
        attach_optimum(result, optimum)
        if oracle:
            warn_of_lost_classes(oracle.head, optimum.penalty)
        return result

    def _notes(self, status: Status, kernels: str) -> dict[str, str]:
        oracle, progress = head_of(self.problem), progress_of(self.optimizer)
        path = f"through autograd, since {reason_for_path(self.problem)}."
        if oracle:
            path = f"tuned, since the model is a linear head. Its kernels are {kernels!r}."
        flat = oracle.parameters if oracle else self.parameters
        growing = names_of(flat.stored_at(progress.diverging), self._named(flat))
        return {
            "Path": path,
            "Solver": SOLVERS["l1" if penalties_of(self.problem).l1 else self._solver] + ".",
            "Evidence": evidence_for(status, progress.evidence, growing),
        }

    def _named(self, flat: FlatParameters) -> dict[str, Tensor]:
        names = {id(p): name for name, p in self.given.named_parameters()}
        return {names[id(p)]: p for p in flat.tensors}

    def _optimum(self, loss: float) -> Optimum:
        oracle, decays = head_of(self.problem), read_groups(self.optimizer.param_groups)
        flat = oracle.parameters if oracle else self.parameters
        penalty = penalties_of(self.problem).flat(flat, [decays[p] for p in flat.tensors])
        names = {name: p for name, p in self.given.named_parameters() if p in decays}
        return Optimum(self.problem, oracle, flat, names, flat.read(), penalty, loss)
