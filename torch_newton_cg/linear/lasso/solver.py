"""One iteration: choose a working set, minimise the model on it, and search along the step."""

from __future__ import annotations

import functools
import math
from dataclasses import dataclass, replace

import torch
import torch.nn.functional as F
from torch import Tensor

from ...core.devices import converted
from ...core.errors import NonFiniteLoss
from ...core.protocols import Gradient, Meter, Sample
from ...core.records import saved_as
from ...core.report import Status, StepReport
from ...core.vectors import norm
from ...method.audit import ALLOWED_GAP
from ...method.iterate import Iterate, Step
from ...method.precise import ROUNDING_SHARE
from ...method.state import PartState, Progress, RunState
from ..curvature import HeadCurvature
from ..head import Head
from ..hessians import inner
from ..intercept import intercept_only
from ..point import LinearPoint
from .models import Columns, model_of
from .objective import Penalised, Scales
from .subproblem import Subproblem

# The working set has the columns in use, and as many again of those that most want to enter.
LEAST_NEW_COLUMNS = 128
# Its columns are copied out if they are at most this share of all, and take at most this memory.
COPIED_SHARE, COPIED_NUMBERS = 0.6, 2**26
# As in `GradientDamping`. Collinear columns need it, since the L1 term slopes along them.
DAMPING, RISE, FALL, LEAST_DAMPING = 0.01, 8, 2, 1e-15
ARMIJO, MAX_TRIALS = 1e-4, 40
MOST_IDLE = 8  # Iterations in which neither the loss nor the gap improves.
VANISHED = 1e-12  # A loss that keeps falling below this share of its start has no minimiser.


@saved_as("lasso")
@dataclass(frozen=True, kw_only=True)
class LassoState(PartState):
    x: Tensor | None = None  # In float64, since rounding would spoil the duality gap.
    damping: float = DAMPING


class LassoSolver:
    def __init__(self, head: Head) -> None:
        self.head = head.in_float64
        self.all_rows = Sample(head.shard.total)
        self._last: tuple[LinearPoint, Gradient] | None = None
        self._narrow: tuple[Tensor, Head] | None = None

    @functools.cached_property
    def scales(self) -> Scales:
        return Scales.of(self.head)

    def iterate(self, at: Iterate, l1: Tensor) -> Step:
        state, here = at.state[LassoState], self._start(at, l1)
        scaled = (here.violations * (here.metric + here.decay).rsqrt()).nan_to_num_(0.0, 0.0)
        damping = state.damping * min(norm(scaled) / math.sqrt(abs(here.loss) or 1.0), 1.0)
        places = self._working_set(here, scaled)
        columns = self._columns(places, here.centre)
        if self.head.trains_bias:
            places = F.pad(places, (0, 1), value=self.head.width)

        shift = here.decay[:, places].add_(here.metric[:, places], alpha=damping + LEAST_DAMPING)
        shift = torch.where(shift > 0, shift, LEAST_DAMPING * here.scales.curvature)
        whole, used = here.point.curvature(self.all_rows), at.meter.used
        curvature = HeadCurvature(columns.head, whole.sample, whole.rows, whole.hessians, at.meter)
        model = model_of(columns, curvature, shift, at.rng)
        parts = (part[:, places] for part in (here.x, here.gradient, here.l1, here.moves))
        guess = Subproblem(model, *parts).minimise()
        products = (at.meter.used - used) // at.size

        end, length = self._search(at, here, here.x.index_copy(1, places, guess.z))
        progress = self._judged(at, here, end, -guess.change)
        factor = 1 / FALL if length >= min(at.max_step, 1) else RISE
        record = LassoState(x=end.point.x, damping=min(state.damping * factor, 1e4))
        report = StepReport(
            iteration=progress.iteration,
            loss=end.loss,
            loss_is_estimate=False,
            grad_norm=norm(here.violations),
            gap=progress.gap,
            step_length=length,
            accepted=True,
            forcing=model.forcing,
            damping=damping,
            cg_iterations=products,
            gradient_sample_size=at.size,
            hessian_sample_size=curvature.size,
            accuracy_rounds=1,
            passes=progress.passes,
            status=progress.status,
        )
        self._last = end.point, end.smooth
        return Step(converted(end.point.x, at.x), here.loss, RunState([progress, record]), report)

    def _start(self, at: Iterate, l1: Tensor) -> Penalised:
        """Where the last step ended. At first, zero weights if they are better than the model's."""
        head, x = self.head, at.state[LassoState].x
        decay, l1 = (head.as_matrix(converted(part, head.like)) for part in (at.decay, l1))
        moves = torch.ones_like(at.x) if at.moves is None else at.moves
        fixed = decay, l1, head.as_matrix(moves.to(decay.device) > 0), self.scales
        if x is not None and self._last and self._last[0].x is x:
            return Penalised(*self._last, *fixed)
        if x is not None:  # A resumed run does not count this pass again.
            return Penalised(*self._evaluate(converted(x, head.like), Meter()), *fixed)
        if not at.x.isfinite().all():
            raise NonFiniteLoss("The loss is nan at the current parameters.")
        starts = [converted(at.x, head.like)] if at.x.any() or at.moves is not None else []
        starts += [intercept_only(head)] if at.moves is None else []
        found = [Penalised(*self._evaluate(x, at.meter), *fixed) for x in starts]
        found = [start for start in found if math.isfinite(start.loss + norm(start.gradient))]
        if not found:
            raise NonFiniteLoss("The loss or its gradient is not finite at the current parameters.")
        return min(found, key=lambda start: start.loss)

    def _evaluate(self, x: Tensor, meter: Meter) -> tuple[LinearPoint, Gradient]:
        point = LinearPoint(self.head, x, meter, None)
        return point, point.gradient(self.all_rows)

    def _working_set(self, here: Penalised, violations: Tensor) -> Tensor:
        width = self.head.width
        if width <= LEAST_NEW_COLUMNS:
            return torch.arange(width, device=violations.device)
        chosen = ((here.x != 0) | (here.l1 == 0)).any(0)[:width]
        scores = violations.amax(0)[:width].masked_fill_(chosen, 0)
        wanting = scores.nonzero()[:, 0]
        count = min(max(int(chosen.sum()), LEAST_NEW_COLUMNS), len(wanting))
        chosen[wanting[scores[wanting].topk(count, sorted=False).indices]] = True
        chosen[0] |= not chosen.any()
        return chosen.nonzero()[:, 0]

    def _columns(self, places: Tensor, means: Tensor) -> Columns:
        head = self.head
        centre = torch.cat([means[places], means[head.width :]])
        if len(places) == head.width:
            return Columns(head, None, centre)
        is_large = head.shard.total * len(places) > COPIED_NUMBERS * head.ranks.count
        if not head.features.sparse and (is_large or len(places) > COPIED_SHARE * head.width):
            return Columns(head, places, centre)
        if self._narrow is None or not torch.equal(self._narrow[0], places):
            self._narrow = None  # Free the old copy first.
            self._narrow = places, head.on(head.features.only(places), head.loss, head.like)
        return Columns(self._narrow[1], None, centre)

    def _search(self, at: Iterate, here: Penalised, z: Tensor) -> tuple[Penalised, float]:
        """Backtrack to a point that passes Armijo's test. If none does, stay."""
        step = z - here.x
        slope = float(inner(here.gradient, step) + inner(here.l1, z.abs() - here.x.abs()))
        step[:, -1] -= step @ here.centre
        if (
            self.head.loss.shift_invariant
        ):  # An unpenalised column's mean over classes is arbitrary.
            step -= step.mean(0) * ((here.l1 == 0) & (here.decay == 0) & here.moves).all(0)
        length = min(at.max_step, 1.0)
        for _ in range(MAX_TRIALS if step.any() else 0):
            x = self.head.as_vector(here.x.add(step, alpha=length))
            point, smooth = self._evaluate(x, at.meter)
            trial = replace(here, point=point, smooth=smooth)
            if -math.inf < trial.loss <= here.loss + ARMIJO * length * slope + here.round_off[1]:
                return trial, length
            length /= 2
        return here, 0.0

    def _judged(self, at: Iterate, here: Penalised, end: Penalised, forecast: float) -> Progress:
        """The model's `forecast` of the decrease stands in for the gap of the unpenalised entries."""
        last, (floor, noise), size = at.progress, end.round_off, abs(end.loss) or 1e-300
        gap = max(min(here.duality_gap(), end.duality_gap()), forecast if forecast > floor else 0.0)
        first = here.loss if last.first_loss is None else last.first_loss
        is_idle = end.loss >= here.loss - noise and gap / size >= last.best_gap / 2
        idle, status = last.idle + 1 if is_idle else 0, Status.RUNNING
        if size <= floor and not end.l1_term:
            status = Status.CONVERGED
        elif size <= VANISHED * abs(first) and forecast > size / 8 and not end.l1_term:
            status = Status.NO_MINIMISER
        elif gap <= at.tol * size:
            lost = ROUNDING_SHARE * floor + self._lost_in_rounding(at, end)
            is_held = gap + lost <= ALLOWED_GAP * at.tol * size
            status, gap = (Status.CONVERGED, gap) if is_held else (Status.STALLED, gap + lost)
        elif idle >= MOST_IDLE:
            status = Status.STALLED
        return Progress(
            iteration=last.iteration + 1,
            passes=at.passes,
            status=status,
            first_loss=first,
            gap=gap / size,
            best_gap=min(last.best_gap, gap / size),
            idle=idle,
        )

    def _lost_in_rounding(self, at: Iterate, end: Penalised) -> float:
        """What the loss gains when the parameters hold x in their own dtype."""
        x = end.point.x
        errors = self.head.as_matrix(x.to(at.x.dtype).to(x.dtype) - x).abs_()
        moves = errors @ self.scales.squares.sqrt()  # A bound on the logits' mean change.
        if float(moves.square() @ self.scales.curvature[:, 0]) <= at.tol * abs(end.loss) / 10:
            return 0.0
        point, smooth = self._evaluate(x.to(at.x.dtype).to(x.dtype), at.meter)
        return max(replace(end, point=point, smooth=smooth).loss - end.loss, 0.0)
