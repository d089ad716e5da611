"""Forcing terms: how exactly each Newton system is solved.

The paper chooses eta_k before it estimates the gradient, whose accuracy depends on it, so these
rules look at the gradients of earlier iterations.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Protocol

from ...core.checks import check_fraction, check_positive
from ...core.records import saved_as
from ..state import PartState

# A sampled Hessian makes a smaller residual meaningless, and float32 could not reach it.
SMALLEST_TERM = 1e-4


@saved_as("forcing")
@dataclass(frozen=True, kw_only=True)
class ForcingState(PartState):
    first_grad_norm: float = 0.0
    grad_norm: float = 0.0
    contraction: float = 1.0  # The last gradient norm over the one before it.
    forcing: float = 1.0  # The last term.

    def after(self, eta: float, grad_norm: float) -> ForcingState:
        return ForcingState(
            first_grad_norm=self.first_grad_norm or grad_norm,
            grad_norm=grad_norm,
            contraction=grad_norm / self.grad_norm if self.grad_norm else 1.0,
            forcing=eta,
        )


class Forcing(Protocol):
    def term(self, state: ForcingState) -> float:
        """eta_k, strictly between 0 and 1."""


@dataclass(frozen=True)
class ConstantForcing:
    """`eta_k = eta`: linear convergence."""

    eta: float = 0.3

    def __post_init__(self) -> None:
        check_fraction("eta", self.eta)

    def term(self, state: ForcingState) -> float:
        return self.eta


@dataclass(frozen=True)
class GradientForcing:
    """`eta_k = min(eta_max, (|g_{k-1}| / |g_0|)^power)`: superlinear convergence."""

    eta_max: float = 0.5
    power: float = 0.5

    def __post_init__(self) -> None:
        check_fraction("eta_max", self.eta_max)
        check_positive("power", self.power)

    def term(self, state: ForcingState) -> float:
        if not state.first_grad_norm:
            return self.eta_max
        progress = min(state.grad_norm / state.first_grad_norm, 1.0)
        return min(self.eta_max, max(progress**self.power, SMALLEST_TERM))


@dataclass(frozen=True)
class EisenstatWalker:
    """Eisenstat and Walker's choice 2, safeguarded: `gamma (|g_{k-1}| / |g_{k-2}|)^alpha`."""

    eta_max: float = 0.5
    gamma: float = 0.9
    alpha: float = 2.0

    def __post_init__(self) -> None:
        check_fraction("eta_max", self.eta_max)
        if not (0 < self.gamma <= 1 < self.alpha <= 2):
            raise ValueError(
                f"Eisenstat-Walker needs 0 < gamma <= 1 < alpha <= 2, but gamma is {self.gamma} "
                f"and alpha is {self.alpha}."
            )

    def term(self, state: ForcingState) -> float:
        eta = self.gamma * min(state.contraction, 1.0) ** self.alpha
        # One lucky iteration far from the optimum must not tighten the solve at once.
        safeguard = self.gamma * state.forcing**self.alpha
        return min(self.eta_max, max(eta, safeguard if safeguard > 0.1 else SMALLEST_TERM))
