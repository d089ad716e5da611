"""`NewtonCG`: the torch.optim contract, and the choice of a step."""

from __future__ import annotations

from collections import OrderedDict
from collections.abc import Callable
from dataclasses import fields, replace
from functools import partial
from types import FunctionType, MethodType
from typing import Any, Literal

import torch
from torch import Tensor
from torch.optim.optimizer import Optimizer, ParamsT
from torch.utils.hooks import RemovableHandle

from ..autograd.inexact import InexactObjective
from ..batch.parameters import forget_all
from ..batch.rate.schedule import ADAM_SIZED, largest
from ..batch.step import BatchStep
from ..batch.team import Team, zero_group
from ..core.checks import check_count, check_non_negative, check_positive
from ..core.report import Status, StepReport
from ..core.settings import outside_inference_mode
from ..method.parts.damping import Damping
from ..method.parts.forcing import Forcing
from ..method.parts.line_search import LineSearch
from ..method.parts.sampling import GradientRule, HessianRule
from ..method.state import Progress
from ..method.system import Preconditioner
from .batch_loop import BatchLoop
from .closures import Gradients
from .groups import BATCH_OPTIONS, BETAS, check_honoured, check_new_group, device_of
from .migrations import upgraded_optimizer
from .newton_step import NewtonStep
from .objectives import CHANGING
from .problem import FiniteSum
from .recipes import PAPER, checked_parts
from .saving import GroupEntry, Loaded, add_run, run_in
from .set_ups import check_set_up
from .state import KEY, State, load_state, save_state

NO_CLOSURE = """The parts that this NewtonCG was given evaluate the loss several times in a step, \
so step() needs a closure:

    closure = lambda: loss_fn(model(x), y)
    loss = optimizer.step(closure)

For backward() and a bare step(), as GradScaler calls it, name no parts and leave out \
batches="fixed"."""


class NewtonCG(Optimizer):
    """An optimizer with nothing to tune, for `mean loss + weight_decay / 2 * |p|^2`.

    On a finite sum or a fixed closure it is subsampled line-search Newton-CG. On changing batches
    it takes the batch step, and replaces Adam.

    Args:
        params: Parameters or groups. A group may set any option up to `decoupled_weight_decay`.
        lr: It multiplies the rate that the batch step chooses. But if its peak is below 0.05 it is
            Adam's, and the rate stays within a factor of 4 of it. For Newton-CG the groups' largest
            is the longest step length, the paper's t_max. A group at 0 does not move.
        betas: The decay of the batch step's two running means, as in Adam.
        eps: A floor under the root of the batch step's mean squares. None is needed.
        weight_decay: The L2 penalty.
        amsgrad, capturable, differentiable: Adam's options. They must be False.
        foreach, fused: Adam's choices of a kernel. They have no effect.
        maximize: Climb the gradient. Batch step only.
        decoupled_weight_decay: Shrink the weights directly instead, as AdamW does. Batch step only.
        rate: The batch step's rate, or the `(lowest, highest)` that it may choose. `lr` then
            always multiplies it.
        tol: The relative optimality gap `(f - f*) / |f|` at which the run has converged.
        seed: For the samples. The default is torch's initial seed, as set by `manual_seed`.
        max_passes: A budget on `report.passes` that is never overrun.
        batches: Whether a closure is a "fixed" function or has "changing" batches. By default the
            first two steps find out.

    The remaining keywords replace parts of the method with ones from `torch_newton_cg.parts`. A
    part that is not given is chosen to suit the objective.
    """

    def __init__(
        self,
        params: ParamsT,
        lr: float | Tensor = 1.0,
        betas: tuple[float, float] = BETAS,
        eps: float = 0.0,
        weight_decay: float = 0.0,
        amsgrad: bool = False,
        *,
        foreach: bool | None = None,
        maximize: bool = False,
        capturable: bool = False,
        differentiable: bool = False,
        fused: bool | None = None,
        decoupled_weight_decay: bool = False,
        rate: float | tuple[float, float] | None = None,
        tol: float = 1e-6,
        seed: int | None = None,
        max_passes: float | None = None,
        batches: Literal["auto", "fixed", "changing"] = "auto",
        gradient_sample: GradientRule | None = None,
        hessian_sample: HessianRule | None = None,
        forcing: Forcing | None = None,
        line_search: LineSearch | None = None,
        curvature: Literal["hessian", "gauss-newton"] | None = None,
        preconditioner: Preconditioner | None = None,
        damping: Damping | None = None,
        max_cg_iterations: int | None = None,
    ) -> None:
        check_non_negative("lr", float(lr) if isinstance(lr, Tensor) else lr)
        check_non_negative("weight_decay", weight_decay)
        check_non_negative("tol", tol)
        check_honoured(
            {"amsgrad": amsgrad, "capturable": capturable, "differentiable": differentiable}
        )
        seed = torch.initial_seed() if seed is None else seed
        check_count("seed", seed, least=0)
        if max_passes is not None:
            check_positive("max_passes", max_passes)
        if batches not in ("auto", "fixed", "changing"):
            raise ValueError(f'batches must be "auto", "fixed" or "changing", not {batches!r}.')
        self._options: dict[str, Any] = {"max_passes": max_passes, "batches": batches}
        self._parts = checked_parts(
            gradient_sample=gradient_sample,
            hessian_sample=hessian_sample,
            forcing=forcing,
            line_search=line_search,
            curvature=curvature,
            preconditioner=preconditioner,
            damping=damping,
            max_cg_iterations=max_cg_iterations,
        )
        self._is_paper = False
        self._reset_unsaved()
        self._zero_group = zero_group()
        defaults = {
            "lr": lr if isinstance(lr, Tensor) else float(lr),
            "weight_decay": float(weight_decay),
            "decoupled_weight_decay": decoupled_weight_decay,
            "betas": betas,
            "eps": eps,
            "maximize": maximize,
            "rate": rate,
        }
        super().__init__(params, defaults)
        first_lr = largest(self.param_groups, "lr")
        self._state = State(seed=int(seed) % 2**63, tol=float(tol), first_lr=first_lr)

    @classmethod
    def paper(cls, params: ParamsT, lr: float = 1.0, **options: Any) -> NewtonCG:
        """Algorithm 5.1 of Bellavia, Fabrizi and Morini. It takes the constructor's options."""
        parts = {part.name: getattr(PAPER, part.name) for part in fields(PAPER)}
        given = {name: value for name, value in options.items() if value is not None}
        optimizer = cls(params, lr, **(parts | given))
        optimizer._is_paper = True
        return optimizer

    @property
    def _state(self) -> State:
        if found := run_in(self.param_groups, self._entry):
            self._state = found
        return self._entry.state

    @_state.setter
    def _state(self, state: State) -> None:
        self._entry = GroupEntry(state)
        for group in self.param_groups[1:]:
            group.pop(KEY, None)
        # The key is always there, since a flattened checkpoint gives back only the live keys.
        self.param_groups[0][KEY] = self._entry if state.batch else None

    @property
    def report(self) -> StepReport | None:
        """The last step's report, or None before the first."""
        return self._state.report

    @property
    def converged(self) -> bool:
        return self.report is not None and self.report.status is Status.CONVERGED

    def register_report_hook(self, hook: Callable[[StepReport], object]) -> RemovableHandle:
        """Call `hook(report)` after each step, until the handle is removed."""
        self._describe_to(hook)
        handle = RemovableHandle(self._report_hooks)
        self._report_hooks[handle.id] = hook
        return handle

    def step(  # type: ignore[override]
        self, closure: FiniteSum | InexactObjective | Callable[[], Any] | None = None
    ) -> Any:
        """Take one step, and return the loss at its start, or None if there is no closure.

        Once Newton-CG has ended a run, further steps on the same objective change nothing.
        """
        step = torch.compiler.disable(self._step) if torch.compiler.is_compiling() else self._step
        with outside_inference_mode():
            return step(closure)

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        if hasattr(self, "_entry") and isinstance(param_group, dict):  # After the constructor.
            param_group.setdefault("rate", (self.param_groups or [self.defaults])[0]["rate"])
            # Beside groups that all have Adam's lr, our default of 1 would change its meaning.
            if 0 < self._state.first_lr < ADAM_SIZED <= self.defaults["lr"]:
                param_group.setdefault("lr", self._state.first_lr)
        super().add_param_group(param_group)
        try:
            check_new_group(self.param_groups[-1], self.param_groups[:-1])
        except (TypeError, ValueError):
            self.param_groups.pop()
            raise

    def state_dict(self) -> dict[str, Any]:
        # As the first hook, so that the user's hooks see the whole dict.
        with self.register_state_dict_post_hook(lambda _, saved: add_run(saved, self._state), True):
            return super().state_dict()

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Restore the groups, `tol`, the seed and the run. The parts stay those of this object."""
        loaded: list[Loaded] = []

        def take_apart(_: Optimizer, saved: dict[str, Any]) -> dict[str, Any]:
            loaded.append(Loaded.of(saved, self.param_groups))
            return loaded[0].rest

        def install(_: Optimizer) -> None:
            self._state = loaded[0].run
            self.state.update(loaded[0].states)

        # These two run between the user's pre-hooks and the user's post-hooks.
        with (
            self.register_load_state_dict_pre_hook(take_apart),
            self.register_load_state_dict_post_hook(install, prepend=True),
        ):
            super().load_state_dict(state_dict)

    def __getstate__(self) -> dict[str, Any]:
        """Hooks are not copied, as with torch's own."""
        own = {"_options": self._options, "_parts": self._parts, "_state": save_state(self._state)}
        return {**super().__getstate__(), **own, "_is_paper": self._is_paper}

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = upgraded_optimizer(state)
        super().__setstate__(state)
        for options in (self.defaults, *self.param_groups):
            options.update(BATCH_OPTIONS | options)
        if "_state" in state:  # `load_state_dict` comes here too, without it.
            del vars(self)["_state"]
            self._is_paper = state.get("_is_paper", len(self._parts) == len(fields(PAPER)))
            self._state = load_state(state["_state"], device_of(self.param_groups))
            self._reset_unsaved()

    def _reset_unsaved(self) -> None:
        self._report_hooks: OrderedDict[int, Callable[[StepReport], object]] = OrderedDict()
        self._gradients, self._zero_group = Gradients(), None
        self._ran: dict[str, Any] = {}

    def _step(self, given: Any) -> Any:
        # A test against a protocol takes as long as a small model's whole step.
        is_closure = given is None or isinstance(given, FunctionType | MethodType | partial)
        is_objective = not is_closure and isinstance(given, FiniteSum | InexactObjective)
        if not (is_objective or callable(given) or given is None):
            raise TypeError(f"step() takes a closure, a FiniteSum or nothing, not {type(given)}.")
        groups, state = self.param_groups, self._state
        check_set_up(groups)
        newton = NewtonStep(self._parts, **self._options, is_paper=self._is_paper)
        batch_step = BatchStep(
            groups, self.state, Team.of(groups, self._zero_group), state.first_lr
        )
        loop = BatchLoop(batch_step, self._gradients, newton)
        if given is None and loop.is_asked_for_states():
            return loop.step.create_states()
        # A run that an earlier release began with Newton steps on its batches goes on with them.
        goes_on = given is not None and state.fingerprint == CHANGING
        if is_objective or goes_on or self._parts or newton.batches == "fixed":
            if given is None:
                raise TypeError(NO_CLOSURE)
            loss, state = newton.take(given, groups, state, largest(groups, "lr"))
        else:
            loss, state = loop.take(given, state)

        self._state = state
        if self.state and not state.batch:
            forget_all(self.state)
        assert state.report is not None
        ran, self._ran = self._ran, _what_ran(self._ran, newton.ran, state)
        for hook in list(self._report_hooks.values()):
            if ran != self._ran:
                self._describe_to(hook)
            hook(state.report)
        return loss

    def _describe_to(self, hook: Any) -> None:
        if hasattr(hook, "record_options"):
            decays = [group["weight_decay"] for group in self.param_groups]
            state, lr = self._state, self.param_groups[0]["lr"]
            basics = {"lr": lr, "weight_decay": decays, "tol": state.tol, "seed": state.seed}
            parts = {part.name: self._parts.get(part.name, "default") for part in fields(PAPER)}
            hook.record_options(basics | self._options | (self._ran or parts))


def _what_ran(before: dict[str, Any], newton: dict[str, Any], state: State) -> dict[str, Any]:
    """An iteration that builds no preconditioner, or a step that does nothing, changes nothing."""
    if state.batch:
        return {"solver": "batch step"}
    return before | newton if before.get("solver") == newton.get("solver") else newton or before


class NewtonCGW(NewtonCG):
    """`NewtonCG` with decoupled weight decay, 0.01 by default. It replaces AdamW.

    With Adam's `lr` a step shrinks the weights by `lr * weight_decay`, as AdamW's does. Otherwise
    the step's length takes the place of `lr`. It takes all of `NewtonCG`'s other keywords.
    """

    def __init__(
        self,
        params: ParamsT,
        lr: float | Tensor = 1.0,
        betas: tuple[float, float] = BETAS,
        eps: float = 0.0,
        weight_decay: float = 0.01,
        amsgrad: bool = False,
        **options: Any,
    ) -> None:
        options = {"decoupled_weight_decay": True} | options
        super().__init__(params, lr, betas, eps, weight_decay, amsgrad, **options)


def resume(optimizer: NewtonCG, state_dict: dict[str, Any], fingerprint: str | None) -> None:
    """Load a saved run, and go on towards this optimizer's own `tol`.

    A `fingerprint` replaces the saved one, if the caller knows that the objective is the same.
    """
    tol = optimizer._state.tol
    optimizer.load_state_dict(state_dict)
    state = optimizer._state.with_tol(tol)
    optimizer._state = replace(state, fingerprint=fingerprint or state.fingerprint)


def progress_of(optimizer: NewtonCG) -> Progress:
    """Unlike the last report's status, its own reflects a change of `tol`."""
    return optimizer._state.run[Progress]


def accept_move(optimizer: NewtonCG, x: Tensor) -> None:
    """Keep the run's state, although the parameters were moved to the nearby point x."""
    optimizer._state = replace(optimizer._state, x=x)
