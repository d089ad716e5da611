"""What a hand-written mean divides by. Batches and ranks can be joined only if that is known.

Each guess gives every sample a mass. It holds if the loss of some samples is the mean of the losses
of their parts, weighted by those masses.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ....autograd.domain import DOMAIN_ERRORS
from ....data.batch import map_tensors, tensors_in
from ....tracing.coupling import is_mean_of, parts_of, rows_of
from ....tracing.row_losses import class_masses
from ....tracing.tape import Call
from ..errors import NoHead
from ..model.logits import Search
from ..trials import noise

LossFunction = Callable[[Any, Any], Tensor]
NO_MEAN = "the loss is no mean over the samples"


@dataclass(frozen=True)
class Divisors:
    masses: dict[str, Tensor]  # Of each sample, for each guess that holds within the batch.
    # One sample stands for the batch, since a batch whose samples are alike fits any guess.
    sample: Any = None  # Its output at made-up logits, and its target.
    sample_masses: dict[str, float] | None = None
    counts: bool = False  # Whether the sample has a term. If not, the whole batch is masked.

    def shared_with(self, other: Divisors, loss_fn: LossFunction) -> list[str]:
        """The guesses that also hold for a sample of each batch together."""
        names = [name for name in self.masses if name in other.masses]
        if not (self.sample_masses and other.sample_masses):
            return names
        try:  # Two copies of a sample survive a `squeeze()`.
            whole, first, second = (
                loss_fn(*_joined(a.sample, b.sample))
                for a, b in ((self, other), (self, self), (other, other))
            )
        except (*DOMAIN_ERRORS, TypeError):  # Batches of different shapes cannot be joined.
            return names
        parts = (self.sample_masses, first), (other.sample_masses, second)
        return [n for n in names if is_mean_of(whole, [(own[n], loss) for own, loss in parts])]


def divisors(loss_fn: LossFunction, search: Search, terms: Tensor, is_all: bool) -> Divisors:
    """`terms` counts each sample's logits that have a weight. `is_all` if no guess will matter."""
    trace, size = search.trace, search.trace.batch.size
    guesses = {"samples": torch.ones_like(terms), "terms": terms}

    def is_readable(call: Call) -> bool:
        """Whether its labels and weights are constants. Only its input may vary."""
        return sum(id(t) in trace.shapes for t in tensors_in((call.args, call.kwargs))) == 1

    classes = class_masses(list(filter(is_readable, trace.script.calls)))
    if classes is not None and classes.numel() % size == 0:
        guesses = {"classes": classes.reshape(size, -1).sum(1).to(terms)} | guesses
    if is_all:
        return Divisors(guesses)
    z = noise((search.positions, search.outputs), terms)
    z += search.trace.value.to(z).nan_to_num().cos() * z.roll(1)  # Other numbers for each batch.
    pair = search.run(trace.output, z), trace.target

    def part(span: slice) -> Any:
        return map_tensors(Tensor.clone, rows_of(pair, size, span.start, span.stop))

    if size > 1:
        try:
            whole = loss_fn(*part(slice(0, size)))
            parts = [(span, loss_fn(*part(span))) for span in parts_of(size)]
        except DOMAIN_ERRORS as error:
            raise NoHead(NO_MEAN) from error
        guesses = {
            name: masses
            for name, masses in guesses.items()
            if is_mean_of(whole, [(float(masses[span].sum()), loss) for span, loss in parts])
        }

    def of_sample(k: int) -> Divisors:
        own = {name: float(masses[k]) for name, masses in guesses.items()}
        return Divisors(guesses, part(slice(k, k + 1)), own, bool(terms[k]))

    # Two parts of a batch may be masked alike. Its most different samples are not.
    most, fewest = int(terms.argmax()), int(terms.argmin())
    if terms[most] != terms[fewest]:
        names = of_sample(most).shared_with(of_sample(fewest), loss_fn)
        guesses = {name: guesses[name] for name in names}
    return of_sample(most)


def _joined(first: Any, second: Any) -> Any:
    others = tensors_in(second)

    def join(own: Tensor) -> Tensor:
        other = next(others).to(own.device)
        return torch.cat([own, other]) if own.ndim else own.clone()

    return map_tensors(join, first)
