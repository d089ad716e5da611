"""A step in a loop over batches, bare or with a closure."""

from __future__ import annotations

import contextlib
import functools
import math
from collections.abc import Callable
from dataclasses import replace
from numbers import Real
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..batch.rate.schedule import longest_newton_step
from ..batch.report import BatchReport
from ..batch.sharding import is_sharded, local
from ..batch.step import BatchState, BatchStep
from ..batch.watch import Watch
from ..core.errors import ClosureChanged
from ..core.flat import FlatParameters, set_gradients
from ..core.report import Status
from ..core.vectors import dot, norm
from ..method.state import Progress, RunState
from .closures import Gradients
from .groups import check_groups, device_of, needs_batch_step
from .newton_step import NewtonStep
from .recognition import Witness, careful_rate, suits_newton
from .state import State


class BatchLoop(NamedTuple):
    """`newton` takes over from the batch step if a closure proves to be fixed."""

    step: BatchStep
    gradients: Gradients
    newton: NewtonStep

    def take(self, closure: Callable[[], Any] | None, state: State) -> tuple[Any, State]:
        """The closure's loss, and the new state."""
        check_groups(self.step.groups)
        was_fixed = state.history.loss is not None and self.newton.batches == "auto"
        if closure is not None and was_fixed and not needs_batch_step(self.step.groups):
            try:
                return self._newton_step(closure, state)
            except ClosureChanged:
                state = replace(state, history=state.history.scored(repeats=False))
        if self._passes_left(state) < 1:
            loss = _detached(state.report.loss if state.report else math.nan)
            state = state.without_iteration(Status.MAX_PASSES, state.run[Progress].passes)
            return None if closure is None else loss, state
        if closure is None:
            return None, self._take(state, None)
        parameters = [p for group in self.step.groups for p in group["params"] if p.requires_grad]
        with self.gradients.used_once(parameters):
            return self._with_closure(closure, parameters, state)

    def is_asked_for_states(self) -> bool:
        """torch.distributed.checkpoint has the states created by zero gradients at `lr=0`."""
        groups = self.step.groups
        if any(group["lr"] for group in groups):
            return False
        gradients = [p.grad for group in groups for p in group["params"] if p.grad is not None]
        is_real = bool(self.step.states) or any(local(g).to_dense().any() for g in gradients)
        count, is_real = self.step.team.totals(len(gradients), is_real)
        return bool(count) and not is_real

    def _with_closure(
        self, closure: Callable[[], Any], parameters: list[Tensor], state: State
    ) -> tuple[Any, State]:
        groups, batch = self.step.groups, state.batch or BatchState()
        run = functools.partial(self.gradients.fill, closure, parameters)
        looks = (
            self.newton.batches == "auto"
            and (state.witness is not None or state.history.wants_look(batch.steps))
            and suits_newton(parameters, groups)
        )
        # A probe of the curvature costs about two steps and helps most at the start, so it comes at
        # each power of 2. The first step has no direction yet, and finds out if a probe is safe.
        probes = batch.can_probe and (batch.steps + 1).bit_count() == 1
        probes = probes and self._passes_left(state) >= 2 and not any(map(is_sharded, parameters))
        # Under ZeRO a rank has only some of the parameters, so it could neither solve nor probe.
        if not (looks or probes) or not parameters or self.step.team.is_zero:
            loss = _detached(run())
            return loss, self._take(state, loss)
        has_direction = probes and batch.steps and any(group["lr"] for group in groups)
        direction = functools.partial(self.step.direction, batch) if has_direction else None
        watch = Watch(parameters, direction, looks)
        loss = watch.run(run)
        if isinstance(loss, float) and math.isnan(loss):  # The closure has returned nothing.
            loss = watch.loss
        return self._after_watch(closure, watch, _detached(loss), state)

    def _after_watch(
        self, closure: Callable[[], Any], watch: Watch, loss: Any, state: State
    ) -> tuple[Any, State]:
        gradient, witness, history = watch.gradient, state.witness, state.history
        batch = state.batch or BatchState()
        state = replace(
            state, batch=batch.probed(watch.curvature, watch.probed_loss, watch.can_probe)
        )
        products = int(not math.isnan(watch.probed_loss))
        if gradient is None or not math.isfinite(watch.loss):
            history = history.scored(repeats=False) if gradient is None else history
            return loss, self._take(replace(state, history=history), loss, products)

        flat = FlatParameters(watch.parameters)
        repeats = witness is not None and witness.predicts(flat, watch.loss, gradient)
        if witness and watch.uses_autocast:
            repeats = repeats or witness.has_gradient(gradient)
        history = history.scored(repeats) if witness else history
        if witness and repeats and history.score > 0:
            try:
                return self._hand_over(closure, watch, witness, state)
            except ClosureChanged:
                repeats, history = False, history.refuted()
        x = flat.read()
        longest = math.inf if batch.steps else careful_rate(x, watch.loss, gradient)
        state = self._take(replace(state, history=history), loss, products, longest)
        if repeats or history.wants_look(batch.steps):
            slope = dot(gradient, flat.read() - x)
            witness = Witness(
                x=x, loss=watch.loss, grad_norm=norm(gradient), slope=slope, gradient=gradient
            )
            state = replace(state, witness=witness)
        return loss, state

    def _hand_over(
        self, closure: Callable[[], Any], watch: Watch, witness: Witness, state: State
    ) -> tuple[Tensor, State]:
        """Take a Newton step from where the last step began, if the loss there is what it was."""
        flat = FlatParameters(watch.parameters)
        x, gradients = flat.read(), [p.grad for p in flat.tensors]
        # Newton-CG leaves a group at lr=0 out of its gradient, so the norms would differ.
        grad_norm = witness.grad_norm if all(group["lr"] for group in self.step.groups) else None
        history = replace(state.history, loss=witness.loss, grad_norm=grad_norm)
        try:
            flat.write(witness.x, tracked=False)
            set_gradients(flat.tensors)
            watch.replay.undo()
            return self._newton_step(closure, replace(state, history=history))
        except BaseException as error:
            flat.write(x, tracked=False)
            if isinstance(error, ClosureChanged):
                set_gradients(flat.tensors, gradients)
                watch.replay.finish()
            raise

    def _newton_step(self, closure: Callable[[], Any], state: State) -> tuple[Tensor, State]:
        groups = self.step.groups
        longest = longest_newton_step(groups, state.first_lr)
        return replace(self.newton, batches="only fixed").take(closure, groups, state, longest)

    def _passes_left(self, state: State) -> float:
        return (self.newton.max_passes or math.inf) - state.run[Progress].passes

    def _take(self, state: State, loss: Any, products: int = 0, longest: float = math.inf) -> State:
        batch = state.batch or BatchState()
        device = device_of(self.step.groups).type
        with torch.no_grad(), _without_autocast(device):
            outcome = self.step.take(batch, longest)
        torch.clear_autocast_cache()  # Its casts of the weights are now out of date.
        last, batch = state.run[Progress], outcome.state
        progress = Progress(iteration=last.iteration + 1, passes=last.passes + 1 + products)
        report = BatchReport.deferred(
            iteration=progress.iteration,
            passes=progress.passes,
            loss=loss if isinstance(loss, Tensor) and loss.numel() == 1 else math.nan,
            grad_norm=outcome.grad_norm,
            accepted=outcome.accepted,
            rate=outcome.rate,
            rate_min=outcome.bounds[0],
            rate_max=outcome.bounds[1],
            step_length=outcome.step_length,
            curvature=batch.curvature,
            gradient_noise=batch.gradient_noise,
            cg_iterations=products,
            hessian_sample_size=products,
        )
        history = state.history if state.history.loss is None else replace(state.history, loss=None)
        run = RunState([progress])
        return State(
            seed=state.seed,
            tol=state.tol,
            first_lr=state.first_lr,
            run=run,
            history=history,
            report=report,
            batch=batch,
        )


def _without_autocast(device: str) -> contextlib.AbstractContextManager[Any]:
    is_on = torch.amp.is_autocast_available(device) and torch.is_autocast_enabled(device)
    return torch.autocast(device, enabled=False) if is_on else contextlib.nullcontext()


def _detached(returned: Any) -> Any:
    """A loss as a tensor without its graph. Anything else that a closure returns stays as it is."""
    if isinstance(returned, Real):
        return torch.tensor(float(returned), dtype=torch.float64, device="cpu")
    return returned.detach() if isinstance(returned, Tensor) else returned
