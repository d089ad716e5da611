"""`NewtonCG`: the torch.optim contract around the iteration."""

from __future__ import annotations

import warnings
from collections import OrderedDict
from collections.abc import Callable
from dataclasses import fields, replace
from typing import Any, Literal

import torch
from torch import Tensor
from torch.optim.optimizer import Optimizer, ParamsT
from torch.utils.hooks import RemovableHandle

from ..autograd.inexact import InexactObjective
from ..core.checks import check_count, check_non_negative, check_positive
from ..core.report import Status, StepReport
from ..method.damping import Damping
from ..method.forcing import Forcing
from ..method.line_search import LineSearch
from ..method.sampling import GradientRule, HessianRule
from ..method.state import Progress
from ..method.system import Preconditioner
from .groups import check_last_group, device_of
from .migrations import upgraded_optimizer
from .newton_step import NewtonStep
from .problem import FiniteSum
from .recipes import PAPER, checked_parts
from .state import KEY, State, load_state, save_state

# An `lr` below this was probably meant for Adam.
ADAM_SIZED = 0.05

NO_CLOSURE = """NewtonCG evaluates the loss several times in a step, so step() needs a closure:

    closure = lambda: loss_fn(model(x), y)
    loss = optimizer.step(closure)

These replace zero_grad(), backward() and step(). GradScaler passes no closure and cannot be \
used; autocast to bfloat16 needs none."""


class NewtonCG(Optimizer):
    """Subsampled line-search Newton-CG for `mean loss + weight_decay / 2 * |p|^2`.

    Args:
        params: Parameters or groups, in float32 or float64. Each group has its own `weight_decay`.
        lr: The longest step length, the paper's t_max. It is the same for all groups.
        weight_decay: The L2 penalty.
        tol: The relative optimality gap `(f - f*) / |f|` at which the run has converged.
        seed: For the samples. The default is torch's initial seed, as set by `manual_seed`.
        max_passes: A budget on `report.passes` that is never overrun.
        batches: Whether a closure is a "fixed" function or has "changing" batches. By default it
            counts as fixed while its loss repeats from the end of one step to the next.

    The remaining keywords replace parts of the method with ones from `torch_newton_cg.parts`. A
    part that is not given is chosen to suit the objective.
    """

    def __init__(
        self,
        params: ParamsT,
        lr: float = 1.0,
        *,
        weight_decay: float = 0.0,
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
        check_positive("lr", float(lr) if isinstance(lr, Tensor) else lr)
        check_non_negative("weight_decay", weight_decay)
        check_non_negative("tol", tol)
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
        self._state = State(seed=int(seed) % 2**63, tol=float(tol))
        self._report_hooks: OrderedDict[int, Callable[[StepReport], object]] = OrderedDict()
        super().__init__(params, {"lr": float(lr), "weight_decay": float(weight_decay)})
        if self.param_groups[0]["lr"] < ADAM_SIZED:
            warnings.warn(
                f"lr={self.param_groups[0]['lr']:g} looks like a learning rate for Adam. Here lr "
                "caps the length of a Newton step, which is right at 1. Leave it out.",
                stacklevel=2,
            )

    @classmethod
    def paper(cls, params: ParamsT, lr: float = 1.0, **options: Any) -> NewtonCG:
        """Algorithm 5.1 of Bellavia, Fabrizi and Morini. It takes the constructor's options."""
        parts = {part.name: getattr(PAPER, part.name) for part in fields(PAPER)}
        given = {name: value for name, value in options.items() if value is not None}
        return cls(params, lr, **(parts | given))

    @property
    def report(self) -> StepReport | None:
        """The last step's report, or None before the first."""
        return self._state.report

    @property
    def converged(self) -> bool:
        return self.report is not None and self.report.status is Status.CONVERGED

    def register_report_hook(self, hook: Callable[[StepReport], object]) -> RemovableHandle:
        """Call `hook(report)` after each step, until the handle is removed."""
        if hasattr(hook, "record_options"):
            decays = [group["weight_decay"] for group in self.param_groups]
            state, lr = self._state, self.param_groups[0]["lr"]
            basics = {"lr": lr, "weight_decay": decays, "tol": state.tol, "seed": state.seed}
            parts = {part.name: self._parts.get(part.name, "default") for part in fields(PAPER)}
            hook.record_options(basics | self._options | parts)
        handle = RemovableHandle(self._report_hooks)
        self._report_hooks[handle.id] = hook
        return handle

    def step(  # type: ignore[override]
        self, closure: FiniteSum | InexactObjective | Callable[[], Any] | None = None
    ) -> Tensor:
        """Make one iteration, all or nothing, and return the loss at its start.

        Once a run has ended, further steps on the same objective change nothing.
        """
        if not (callable(closure) or isinstance(closure, FiniteSum | InexactObjective)):
            raise TypeError(NO_CLOSURE)
        newton = NewtonStep(self._parts, **self._options)
        loss, self._state = newton.take(closure, self.param_groups, self._state)
        assert self._state.report is not None
        for hook in list(self._report_hooks.values()):
            hook(self._state.report)
        return loss

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        if self.param_groups and isinstance(param_group, dict):  # Follow a scheduler's lr.
            param_group.setdefault("lr", self.param_groups[0]["lr"])
        super().add_param_group(param_group)
        try:
            check_last_group(self.param_groups)
        except (TypeError, ValueError):
            self.param_groups.pop()
            raise

    def state_dict(self) -> dict[str, Any]:
        return {**super().state_dict(), KEY: save_state(self._state)}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Restore the groups, `tol`, the seed and the run. The parts stay those of this object."""
        state = load_state(state_dict.get(KEY), device_of(self.param_groups))
        super().load_state_dict(state_dict)
        self._state = state

    def __getstate__(self) -> dict[str, Any]:
        """Hooks are not copied, as with torch's own."""
        own = {"_options": self._options, "_parts": self._parts, "_state": save_state(self._state)}
        return {**super().__getstate__(), **own}

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = upgraded_optimizer(state)
        super().__setstate__(state)
        if "_state" in state:  # `load_state_dict` comes here too, without it.
            self._state = load_state(state["_state"], device_of(self.param_groups))
        self.__dict__.setdefault("_report_hooks", OrderedDict())


def resume(optimizer: NewtonCG, state_dict: dict[str, Any]) -> None:
    """Load a saved run, and go on towards this optimizer's own `tol`."""
    tol = optimizer._state.tol
    optimizer.load_state_dict(state_dict)
    optimizer._state = optimizer._state.with_tol(tol)


def status_of(optimizer: NewtonCG) -> Status:
    """Unlike the last report's status, it reflects a change of `tol`."""
    return optimizer._state.run[Progress].status


def accept_move(optimizer: NewtonCG, x: Tensor) -> None:
    """Keep the run's state, although the parameters were moved to the nearby point x."""
    optimizer._state = replace(optimizer._state, x=x)
