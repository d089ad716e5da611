"""Newton's method on all rows in float64, to the limit of that precision. The audit runs it."""

from __future__ import annotations

import functools
import math
from dataclasses import dataclass
from enum import Enum, auto

import torch
from torch import Tensor

from ..core.protocols import Operator, PreciseLoss
from ..core.vectors import dot
from .cg import conjugate_gradient
from .whitening import EPS, Whitening

# A solve takes at most this many steps, or the second number if it has few parameters.
MAX_STEPS, MAX_CHEAP_STEPS, FEW_PARAMETERS = 25, 100, 100
MAX_TRIALS = 120
# The solve ends at this share of `tol`. A factored solve is cheap to continue, and goes on to the
# second gap: a huge row can hold the decrement down for many steps, and then let go.
SHARE_OF_TOL, FACTORED_GAP = 1e-3, 1e-13
# A factored Hessian is reused while each decrement is below this share of the one before.
REUSE_CONTRACTION = 0.02
CG_RESIDUAL, CG_ITERATIONS = 0.01, 300
# A step length is taken once the slope has shrunk to this share: the strong Wolfe condition.
FLAT_ENOUGH = 0.25
# A failed search shows a kink only if the decrement is this many times the noise in the loss.
CLEAR_OF_NOISE = 1e4
# Round-off gives a null direction a decrement below this share of the loss, as a rule.
NULL_SLOPE = 0.1
# Rounding x adds about this share of `sum(H_ii (eps x_i)^2)` to the gap.
ROUNDING_SHARE = 0.05
# On separable data, the loss at this multiple of the parameters is below VANISHED.
FAR, VANISHED = 2.0**40, 1e-100


class Ending(Enum):
    SOLVED = auto()
    KINK = auto()  # The slope jumps, or no step descends as the gradient says.
    NO_MINIMISER = auto()
    UNFINISHED = auto()


@dataclass(frozen=True)
class Value:
    """The penalised loss at x."""

    x: Tensor
    loss: float
    gradient: Tensor


@dataclass(frozen=True)
class Solution:
    end: Value
    ending: Ending
    decrease: float  # From the start to the end.
    gap: float  # What the Newton decrement and round-off leave at the end.
    whitening: Whitening | None


@dataclass(frozen=True)
class PreciseProblem:
    """`objective + sum(decay * x^2) / 2`, over the entries where `moves` is 1."""

    objective: PreciseLoss
    decay: Tensor
    moves: Tensor

    @functools.cached_property
    def size(self) -> float:
        """The loss at the origin, which gives the size of the targets. 0 if it is not finite."""
        loss = abs(self.value(torch.zeros_like(self.decay)).loss)
        return loss if math.isfinite(loss) else 0.0

    def value(self, x: Tensor) -> Value:
        loss, gradient = self.objective.value(x)
        pull = self.decay * x
        return Value(x, loss + dot(pull, x) / 2, (gradient + pull) * self.moves)

    def minimise(self, start: Value, tol: float) -> Solution:
        factored = self.objective.can_factor
        goal = min(SHARE_OF_TOL * tol, FACTORED_GAP if factored else math.inf)
        here, decrease, last, whitening = start, 0.0, math.inf, None
        for _ in range(MAX_CHEAP_STEPS if len(start.x) <= FEW_PARAMETERS else MAX_STEPS):
            step = whitening.newton_step(here.gradient, here.loss) if whitening else None
            if step is None or not -dot(step, here.gradient) < REUSE_CONTRACTION * last:
                step, diagonal, whitening = self._newton_step(here)
            decrement = -dot(step, here.gradient)
            floor, noise = round_off(here.x, diagonal, here.loss, self.size)
            ending = None
            if decrement <= goal * abs(here.loss) or last / 2 <= decrement <= noise:
                if found := whitening and self._along_null(here, whitening, noise):
                    decrease += here.loss - found.loss
                    here, last, whitening = found, math.inf, None
                else:
                    ending = Ending.SOLVED
            elif decrement > abs(here.loss) / 8 and self._vanishes_far_out(here):
                ending = Ending.NO_MINIMISER
            else:
                found, is_smooth = self._search(here, step, noise)
                decrease += _decrease(here, found, noise)
                here, last = found, decrement
                if not is_smooth and decrement <= CLEAR_OF_NOISE * noise:
                    ending = Ending.SOLVED
                elif not is_smooth:  # A step that reaches far out may have met only round-off.
                    far_noise = round_off(here.x + step, diagonal, here.loss, self.size)[1]
                    is_clear = decrement > CLEAR_OF_NOISE * far_noise
                    ending = Ending.KINK if is_clear else Ending.UNFINISHED
            if ending:
                break
        gap = decrement / 2 + ROUNDING_SHARE * floor
        gap += whitening.null_doubt(here.x, here.gradient) if whitening else 0.0
        return Solution(here, ending or Ending.UNFINISHED, decrease, gap, whitening)

    def _newton_step(self, here: Value) -> tuple[Tensor, Tensor, Whitening | None]:
        """The step, the Hessian's diagonal, and its factor if that is affordable."""
        hessian = self.objective.hessian(here.x)
        if self.objective.can_factor:
            # An entry with no curvature at all gets as much as makes its step remove the loss.
            flat = here.gradient.square() / (abs(here.loss) or 1.0)
            whitening = Whitening.of(hessian.in_basis, self.decay, self.moves, flat)
            return whitening.newton_step(here.gradient, here.loss), whitening.diagonal, whitening

        def masked(operator: Operator) -> Operator:
            return lambda vector: operator(vector) * self.moves

        diagonal, inverse = hessian.preconditioner(self.decay)
        solve = conjugate_gradient(
            masked(lambda vector: hessian.times(vector).addcmul_(self.decay, vector)),
            -here.gradient,
            rtol=CG_RESIDUAL,
            max_iterations=CG_ITERATIONS,
            precondition=masked(inverse),
        )
        return solve.solution, diagonal, None

    def _along_null(self, here: Value, whitening: Whitening, noise: float) -> Value | None:
        """A clearly better point along directions with no curvature, such as a linear tail."""
        step = whitening.null_step(here.gradient)
        if not -dot(step, here.gradient) > NULL_SLOPE * abs(here.loss):
            return None
        found = self._search(here, step, noise)[0]
        noise = round_off(found.x, whitening.diagonal, here.loss, self.size)[1]
        return found if here.loss - found.loss > noise else None

    def _search(self, here: Value, step: Tensor, noise: float) -> tuple[Value, bool]:
        """A point where the slope has flattened. If there is none, the best point and False."""
        first_slope, best = dot(step, here.gradient), here
        short, t, long = 0.0, 1.0, math.inf
        for _ in range(MAX_TRIALS):
            trial = self.value(here.x + t * step)
            slope = dot(step, trial.gradient)
            if not (trial.loss <= best.loss + noise and slope <= -FLAT_ENOUGH * first_slope):
                long = t
            elif slope >= FLAT_ENOUGH * first_slope:
                return trial, True
            else:
                short, best = t, trial
            t = 2 * t if long == math.inf else (short + long) / 2 if short else long / 8
            if torch.equal(here.x + t * step, best.x) or t in (short, long):
                break
        return best, long == math.inf

    def _vanishes_far_out(self, here: Value) -> bool:
        """Whether the unpenalised parameters, scaled up, take the loss to 0 and never reach it."""
        ray = torch.where(self.decay == 0, here.x, 0) * self.moves
        fixed = here.x * (1 - self.moves)
        if not ray.any() or not 0 <= self.value(fixed + FAR * ray).loss <= VANISHED:
            return False
        # A hinge reaches zero nearby, and so has a minimiser. An exponential tail does not.
        near, further = (self.value(fixed + t * ray).loss for t in (1, 17 / 16))
        return near / 100 < further < near


def round_off(x: Tensor, diagonal: Tensor, loss: float, size: float) -> tuple[float, float]:
    """Rounding x moves the outputs. That puts a floor under the gap, and noise in the loss."""
    floor = dot(diagonal, (EPS * x).square())
    return floor, 4 * (floor + math.sqrt(floor * abs(loss)) + EPS * (abs(loss) + size))


def _decrease(before: Value, after: Value, noise: float) -> float:
    """Slopes measure a decrease that is too small for the difference of two losses."""
    if before.loss - after.loss > 100 * noise:
        return before.loss - after.loss
    return -dot(before.gradient + after.gradient, after.x - before.x) / 2
