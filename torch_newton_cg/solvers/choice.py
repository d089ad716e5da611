"""Which solver runs. `docs/method.md` has the same as a table."""

from __future__ import annotations

from ..linear.oracle import LinearOracle
from ..linear.small import is_small
from ..method.iterate import Iterate
from ..method.iteration import Method
from ..method.point import Oracle
from .direct import DirectSolver
from .driver import Solver
from .lasso.solver import LassoSolver


def solver_for(oracle: Oracle, at: Iterate, method: Method, direct_steps: int = 0) -> Solver:
    """A caller that needs no report of each iteration may allow the direct solver some steps."""
    if at.penalty.box and at.max_step != 1:
        raise ValueError("Bounds need whole steps, which end exactly on them. Leave out lr.")
    if at.penalty.l1 is None:
        return (
            DirectSolver(direct_steps) if direct_steps and is_small(at.size, len(at.x)) else method
        )
    if not isinstance(oracle, LinearOracle):
        raise ValueError(
            "An L1 penalty needs a linear head on the tuned path, and this model is not on it. "
            "Use weight_decay in its place. The result's explain() then says why it is no head."
        )
    if at.max_step < 1:
        raise ValueError("An L1 penalty needs whole steps to reach its zeros. Leave out lr.")
    oracle.lasso = oracle.lasso or LassoSolver(oracle.head)
    return oracle.lasso
