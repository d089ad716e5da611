"""What the batch step asks of the code that works on the parameters' tensors."""

from __future__ import annotations

from typing import NamedTuple, Protocol

from ..scalars import Number

# Just after a basis has changed, a mean square can be far too small. This bounds the damage.
LARGEST_MOVE = 2.0


class Update(NamedTuple):
    """One group's numbers for one step."""

    scale: Number  # For the gradient. It shrinks a spike, and is 0 if the gradient is not finite.
    beta1: float
    beta2: float
    lean: Number  # The new gradient's weight beside the momentum, as in Nesterov's method.
    floor: Number  # It is added to the squares, so that round-off is not normalised to size 1.
    length: Number
    shrink: Number | None  # The share of the weights that decoupled decay removes.
    scales_tables: bool
    measures: bool  # Whether the updater's two numbers are needed.


class Updater(Protocol):
    """Some parameters of one group. Its numbers are this rank's summands of the team's totals."""

    def measure(self, with_slope: bool) -> tuple[Number, Number]:
        """The gradient's squared norm, and its product with the displacement."""
        ...

    def update(self, update: Update) -> tuple[Number, Number]:
        """Add the gradient g to the state, and move the weights.

        Returns the momentum's squared norm, and `-g'u` for the step u at a length of 1.
        """
        ...


def newest_weight(beta: float, step: int) -> float:
    """It gives a running mean that is unbiased from the first step on."""
    return (1 - beta) / (1 - beta**step)
