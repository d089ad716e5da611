"""One Newton-CG iteration on the parameters, all or nothing."""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.parameter import is_lazy

from ..core.errors import BudgetSpent
from ..core.flat import FlatParameters
from ..core.protocols import Meter
from ..core.report import Status
from ..linear.oracle import LinearOracle
from ..method.abilities import Clamping
from ..method.iterate import Iterate
from ..method.iteration import Method
from ..method.penalty import Penalty
from ..method.state import Progress
from ..method.step import Step
from ..method.system import AutoPreconditioner, InverseState
from ..solvers.choice import solver_for
from ..solvers.driver import Solver, advance
from ..tracing.tape import Tape
from .groups import read_groups
from .objectives import Objective, opened
from .state import State


@dataclass(frozen=True)
class NewtonStep:
    """The optimizer's options that an iteration needs. `parts` holds those that the user named."""

    parts: dict[str, Any]
    batches: str
    max_passes: float | None
    is_paper: bool = False
    ran: dict[str, Any] = field(default_factory=dict)  # An iteration notes its solver and parts.

    def take(
        self, given: Any, groups: list[dict[str, Any]], state: State, longest: float
    ) -> tuple[Tensor, State]:
        """The loss at the start, and the new state. After an error the parameters are restored.

        `longest` is the longest step length.
        """
        if any(is_lazy(p) for group in groups for p in group["params"]) and callable(given):
            with torch.enable_grad(), Tape(lambda _: None, (), lambda *_: None):
                given()  # The first forward pass creates a lazy module's parameters.
        decays = read_groups(groups)
        parameters = FlatParameters(list(decays))
        original = parameters.read()
        noisy = hasattr(self.parts.get("line_search"), "eps_f")
        try:
            with opened(given, parameters.tensors, state.history, self.batches, noisy) as objective:
                loss, state = self._iterate(objective, state, decays, longest)
            return original.new_tensor(loss), state
        except BaseException:
            parameters.write(original)
            raise

    def _iterate(
        self, objective: Objective, state: State, decay_of: dict[Tensor, float], max_step: float
    ) -> tuple[float, State]:
        oracle, parameters = objective.oracle, objective.parameters
        x = parameters.read()
        # As everywhere in torch.optim, a parameter that the loss does not use is not decayed.
        used = objective.used or [True] * len(parameters.tensors)
        decays = [decay_of[p] * flag for p, flag in zip(parameters.tensors, used, strict=True)]
        state = state.for_objective(objective, x, decays + objective.penalties.key)
        moves = objective.unmasked
        if moves is None and not all(used):
            moves = parameters.spread(map(float, used))
        penalty = objective.penalties.flat(parameters, decays, moves)
        if objective.is_new and not _has_reported_loss(objective, state, penalty):
            state = replace(state, run=state.run.for_new_objective())
        progress = state.run[Progress]
        if state.report and progress.status not in (Status.RUNNING, Status.MAX_PASSES):
            return state.report.loss, state.without_iteration(progress.status, progress.passes)

        at = Iterate.of(
            oracle,
            x,
            state.run,
            int(objective.ranks.first(torch.tensor(state.seed, device="cpu"))),
            self.max_passes,
            penalty=penalty,
            tol=state.tol,
            eps=parameters.eps,
            max_step=max_step,
            rescues=not self.is_paper,
            changing=objective.changing,
        )
        if isinstance(at.point, Clamping) and state.history.edits and not objective.changing:
            moves = penalty.masked(at.point.unblocked(penalty))
            at = replace(at, penalty=replace(penalty, moves=moves))
        if penalty.l1 is not None and self.parts:
            raise ValueError(
                "An L1 penalty has a method of its own, so it cannot be combined with paper=True "
                f"or with parts. Leave out {', '.join(self.parts)}."
            )
        method = replace(objective.defaults, **(self.parts | objective.forced))
        solver = solver_for(oracle, at, method)
        try:
            step = advance(solver, at)
        except BudgetSpent:
            state = state.without_iteration(Status.MAX_PASSES, at.passes)
            return state.report.loss if state.report else math.nan, state
        self.ran.update(_described(objective, solver, step, self.is_paper))
        closure, history = objective.closure, state.history
        if closure and closure.edits and not (history.edits or objective.changing):
            # It clamps the parameters, so look for those at a bound before any of them moves.
            state = replace(state, history=replace(history, edits=True))
            return self._iterate(objective, state, decay_of, max_step)
        if step.report.accepted:
            parameters.write(step.x)
        return step.start_loss, replace(
            state,
            run=step.state,
            report=step.report,
            history=objective.history_after(step.report.accepted),
            x=None if objective.changing else parameters.read(),
        )


def _described(objective: Objective, solver: Solver, step: Step, is_paper: bool) -> dict[str, Any]:
    path = {"path": "tuned" if isinstance(objective.oracle, LinearOracle) else "autograd"}
    if not isinstance(solver, Method):
        return {"solver": "proximal Newton"} | path
    parts = dict(vars(solver))
    if isinstance(solver.preconditioner, AutoPreconditioner):
        chosen = getattr(step.state[InverseState].inverse, "made_by", None)
        parts["preconditioner"] = chosen and f"{chosen}()"
    parts = {name: part for name, part in parts.items() if part is not None}
    return {"solver": "Algorithm 5.1" if is_paper else "Newton-CG"} | path | parts


def _has_reported_loss(objective: Objective, state: State, penalty: Penalty) -> bool:
    """A fingerprint misses changes in code. So a run stays ended only if its loss still holds."""
    if state.report is None or state.run[Progress].status in (Status.RUNNING, Status.MAX_PASSES):
        return True
    x = objective.parameters.read()
    loss = objective.oracle.at(x, Meter(), np.random.default_rng(0)).loss()
    loss += penalty.value(x)
    return math.isclose(loss, state.report.loss, rel_tol=objective.parameters.eps**0.5)
