"""The step on a table whose gradient is sparse. It reads and moves only the rows that have one.

A dense step would spread a row's move over the next steps, as its momentum fades. Here a row that
has waited long makes that move at once, and one that is used at every step takes the dense step.
"""

from __future__ import annotations

from torch import Tensor

from ..scalars import Number, beside, number_of
from ..team import Team
from .displacement import folded
from .protocol import LARGEST_MOVE, Update, newest_weight
from .slot import Slot


class SparseRows:
    def __init__(self, slot: Slot, team: Team) -> None:
        self.slot, self.share = slot, team.share(slot.sharding)
        self.rows = slot.gradient.indices()[0]
        self.gradient = slot.gradient.values().to(slot.schema.dtype)
        self.weights = slot.weights.index_select(0, self.rows).to(slot.schema.dtype)

    def measure(self, with_slope: bool) -> tuple[Number, Number]:
        gradient, layout = self.gradient, self.slot.layout
        square = self._summand(gradient.square())
        if not with_slope:
            return square, 0.0
        displacement = folded(self.weights, layout) - self._read("origin")
        return square, self._summand(displacement.mul_(folded(gradient, layout)))

    def update(self, update: Update) -> tuple[Number, Number]:
        slot, beta1, beta2 = self.slot, update.beta1, update.beta2
        g = self.gradient.nan_to_num(0.0, 0.0, 0.0).mul_(beside(update.scale, self.gradient))
        waited = (slot.step - self._read("last_used")).clamp_(min=1).view(-1, *[1] * (g.ndim - 1))
        # Over the steps that a row has waited, its moments have faded to these shares.
        kept1, kept2 = beta1**waited, beta2**waited
        mean = self._read("exp_avg").lerp_(g, (1 - kept1) / (1 - beta1**slot.step))
        square = self._read("exp_avg_sq").mul_(1 - (1 - kept2) / (1 - beta2**slot.step))
        square.clamp_(min=0).add_(g * g, alpha=newest_weight(beta2, slot.step))
        square.add_(beside(update.floor, g) * (1 - kept2) / (1 - beta2**slot.step))

        gain = (1 - kept1**2) / (1 - beta1**2)  # Of the new gradient's weight, over a dense step's.
        largest = (1 - kept1) * (LARGEST_MOVE / (1 - beta1))
        step = mean.lerp(g, gain * beside(update.lean, g)).div_(square.sqrt())
        step.clamp_(-largest, largest)
        if update.scales_tables:
            step.mul_(slot["scale"])
        self._move(step * beside(update.length, step))
        slot["exp_avg"].index_copy_(0, self.rows, mean)
        slot["exp_avg_sq"].index_copy_(0, self.rows, square)
        slot["last_used"].index_fill_(0, self.rows, slot.step)
        slot.state["step"].add_(1)
        if not update.measures:
            return 0.0, 0.0
        # As a dense step would find them: its momentum keeps less of a lone gradient.
        noise = (1 - beta1) / (1 + beta1) * (1 + kept1) / (1 - kept1)
        return self._summand(mean.square() * noise), self._summand(g * step / gain)

    def _move(self, step: Tensor) -> None:
        slot, exact = self.slot, self.weights - step
        if slot.schema.has_remainder:
            exact += self._read("remainder")
            slot["remainder"].index_copy_(0, self.rows, exact - exact.to(slot.weights.dtype))
        slot.weights.index_copy_(0, self.rows, exact.to(slot.weights.dtype))

    def _read(self, key: str) -> Tensor:
        return self.slot[key].index_select(0, self.rows)

    def _summand(self, terms: Tensor) -> Number:
        return number_of(terms.sum()) * self.share
