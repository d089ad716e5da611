"""One Newton-CG iteration on the parameters, all or nothing."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.parameter import is_lazy

from ..core.devices import converted
from ..core.errors import BudgetSpent
from ..core.flat import FlatParameters
from ..core.protocols import Meter
from ..core.report import Status
from ..core.vectors import dot
from ..linear.oracle import LinearOracle
from ..method.iterate import Iterate, Step
from ..method.state import LastStep, Progress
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
        state = state.for_objective(objective, x, decays + objective.penalties.key())
        if objective.is_new and not _has_reported_loss(objective, state, decays):
            state = replace(state, run=state.run.for_new_objective())
        progress = state.run[Progress]
        if state.report and progress.status not in (Status.RUNNING, Status.MAX_PASSES):
            return state.report.loss, state.without_iteration(progress.status, progress.passes)

        seed = int(objective.ranks.first(torch.tensor(state.seed, device="cpu")))
        rng = np.random.default_rng([seed, progress.iteration])
        passes_left = (self.max_passes or math.inf) - progress.passes
        meter = Meter(limit=passes_left * oracle.size * (1 - 1e-12))
        decay = objective.penalties.added_to(parameters.spread(decays), parameters.tensors)
        moves = objective.unmasked
        if moves is None and not all(used):
            moves = parameters.spread(map(float, used))
        decay = decay if moves is None else decay * moves
        point = oracle.at(x, meter, rng, state.run[LastStep].trail)
        if objective.closure and state.history.edits and not objective.changing:
            moves = objective.closure.unblocked(decay) * (1 if moves is None else moves)
        at = Iterate(
            x=x,
            decay=decay,
            point=point,
            size=oracle.size,
            state=state.run,
            meter=meter,
            rng=rng,
            tol=state.tol,
            max_step=max_step,
            eps=parameters.eps,
            moves=moves,
            changing=objective.changing,
        )
        try:
            step = self._step(objective, at)
        except BudgetSpent:
            state = state.without_iteration(Status.MAX_PASSES, at.passes)
            return state.report.loss if state.report else math.nan, state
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

    def _step(self, objective: Objective, at: Iterate) -> Step:
        oracle, l1 = objective.oracle, objective.penalties.flat_l1(objective.parameters.tensors)
        if l1 is None:
            method = replace(objective.defaults, **(self.parts | objective.forced))
            return method.iterate(at, rescues=not self.parts)
        if not isinstance(oracle, LinearOracle):
            raise ValueError(
                "An L1 penalty needs a linear head on the tuned path: one trained nn.Linear with "
                "nothing after it, under a loss that acts row by row. A custom loss may couple at "
                "most 32 outputs. Use weight_decay for this model."
            )
        if self.parts:
            raise ValueError(
                "An L1 penalty has a method of its own, so it cannot be combined with paper=True "
                f"or with parts. Leave out {', '.join(self.parts)}."
            )
        if at.max_step < 1:
            raise ValueError("An L1 penalty needs whole steps to reach its zeros. Leave out lr.")
        return oracle.lasso.iterate(at, l1)


def _has_reported_loss(objective: Objective, state: State, decays: list[float]) -> bool:
    """A fingerprint misses changes in code. So a run stays ended only if its loss still holds."""
    if state.report is None or state.run[Progress].status in (Status.RUNNING, Status.MAX_PASSES):
        return True
    x = objective.parameters.read()
    loss = objective.oracle.at(x, Meter(), np.random.default_rng(0)).loss()
    tensors, penalties = objective.parameters.tensors, objective.penalties
    loss += dot(penalties.added_to(objective.parameters.spread(decays), tensors), x.square()) / 2
    if (l1 := penalties.flat_l1(tensors)) is not None:
        loss += dot(converted(l1, x), x.abs())
    return math.isclose(loss, state.report.loss, rel_tol=objective.parameters.eps**0.5)
