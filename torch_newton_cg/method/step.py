"""What a solver returns: a step, and perhaps the claim that the run should end.

A solver never sets a status. `solvers/certification.py` does, from the claim.
"""

from __future__ import annotations

from dataclasses import dataclass
from enum import Enum, auto

from torch import Tensor

from ..core.report import StepReport
from .numerics.whitening import Whitening
from .state import RunState
from .system import System


class Ending(Enum):
    SOLVED = auto()
    STUCK = auto()  # Neither the loss nor the gap improves.
    SLOW = auto()
    NOISE_FLOOR = auto()
    DIVERGING = auto()  # The loss falls as the parameters grow.
    KINK = auto()  # The slope jumps, or no step descends as the gradient says.


@dataclass(frozen=True)
class Solution:
    """Where a solver that works in float64 has ended."""

    x: Tensor
    loss: float
    gap: float  # `f - f*` there, with what round-off may add.
    evidence: str  # How the gap was found.
    whitening: Whitening | None = None
    diverging: Tensor | None = None  # A mask of the entries that grow without bound.


@dataclass(frozen=True)
class Claim:
    """Algorithm 5.1 rests it on its last Newton system, and the other solvers on a solution."""

    ending: Ending
    system: System | None = None
    solution: Solution | None = None


@dataclass(frozen=True)
class Step:
    x: Tensor
    start_loss: float
    state: RunState
    report: StepReport
    claim: Claim | None = None
