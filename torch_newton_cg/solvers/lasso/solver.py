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
from ...linear.head import Head
from ...linear.hessian.curvature import HeadCurvature
from ...linear.hessian.rows import inner
from ...linear.intercept import intercept_only
from ...linear.large import point_of
from ...linear.point import LinearPoint
from ...linear.small import is_small
from ...method.iterate import Iterate
from ...method.numerics.subproblem import Model, Subproblem
from ...method.parts.sampling import LARGEST_HESSIAN_SHARE
from ...method.state import PartState, Progress, RunState
from ...method.step import Claim, Ending, Solution, Step
from ...method.stopping import VANISHING_FACTOR
from ..direct import SHARE_OF_TOL
from ..float64 import ROUNDING_SHARE
from .columns import Columns
from .hessians import Factored, Iterative
from .objective import Penalised, Scales

# The working set has the nonzeros, and this share more of the zeros that most want to move.
GROWTH, LEAST_NEW = 0.5, 512
# Without L2 the optimum has at most one nonzero for each logit, and CG crawls on many more. So an
# iteration frees no more zeros than this share of the logits.
NEW_PER_LOGIT = 0.1
# Its columns are copied out if they are at most this share of all, and take at most this memory.
COPIED_SHARE, COPIED_NUMBERS = 0.6, 2**26
# The Hessian of dense or narrow features is on this many rows for each entry, and at least on the
# second. Both double for the close solves.
ROWS_PER_ENTRY, LEAST_ROWS = 5, 10_000
# Products stay in float32 while each column's mean square is within this many times its variance.
TAME_MEANS = 100
# Once a step removes less than SETTLED of the loss, the signs hold and a closer solve pays.
FORCING, CLOSE_FORCING, SETTLED = 0.3, 0.1, 1e-4
FACTORED_FORCING = 1e-6  # A factored solve is exact at no extra cost.
# As in `GradientDamping`. Collinear columns need it, since the L1 term slopes along them. It falls
# after a whole step, and rises after a short one.
DAMPING, RISE, FALL = 0.1, 8, 2
LEAST_DAMPING_ULPS, SLOW_PRODUCTS = 4, 60
FAR_GAP = 1.0  # Above this duality gap the Hessians lean. See `RowLoss.leaning`.
ARMIJO, MAX_TRIALS = 1e-4, 40
MOST_IDLE = 8  # Iterations in which neither the loss nor the gap improves.


@saved_as("lasso")
@dataclass(frozen=True, kw_only=True)
class LassoState(PartState):
    x: Tensor | None = None  # In float64, since rounding would spoil the duality gap.
    factor: float = 1.0  # On the damping.
    forcing: float = FORCING
    was_slow: bool = False  # Whether an iteration has taken over SLOW_PRODUCTS.


class LassoSolver:
    def __init__(self, head: Head) -> None:
        self.given, self.head = head, head.widened
        self.all_rows = Sample(head.shard.total)
        self._last: Penalised | None = None
        self._narrow: tuple[Tensor, Head] | None = None

    @functools.cached_property
    def scales(self) -> Scales:
        return Scales.of(self.head)

    def iterate(self, at: Iterate) -> Step:
        state, here = at.state[LassoState], self._start(at)
        scaled = here.violations * here.units
        damping = DAMPING * state.factor * min(norm(scaled) / math.sqrt(abs(here.loss) or 1.0), 1.0)
        places, entries = self._working_set(here, scaled)
        curvature, columns = self._curvature(at, here, places, int(entries.sum()))
        if self.head.trains_bias:
            places = F.pad(places, (0, 1), value=self.head.width)

        least = LEAST_DAMPING_ULPS * curvature.eps
        shift = here.decay[:, places].add_(here.metric[:, places], alpha=damping + least)
        shift, used = torch.where(shift > 0, shift, least * here.scales.curvature), at.meter.used
        x, gradient, l1, moves = (t[:, places] for t in (here.x, here.gradient, here.l1, entries))
        box = here.box and here.box.map(lambda bound: bound[:, places])
        model: Model
        if is_small(at.size, shift.numel()):
            model = Factored(columns, curvature, shift)
        else:
            coupled = entries[:, places] if state.was_slow else None
            model = Iterative(columns, curvature, shift, coupled, at.rng)
        problem = Subproblem(model, x, gradient, l1, moves, box)
        share = FACTORED_FORCING if model.is_factored else state.forcing
        guess = problem.minimise(problem.start, share * problem.size(problem.start))
        products = (at.meter.used - used) // curvature.size

        end, length = self._search(at, here, here.x.index_copy(1, places, guess.z))
        progress, claim = self._judged(at, here, end, -guess.change)
        factor = RISE if length < 1 else 1 / FALL
        forcing = CLOSE_FORCING if -guess.change < SETTLED * abs(end.loss) else FORCING
        record = LassoState(
            x=end.point.x,
            factor=min(state.factor * factor, 1e6),
            forcing=forcing,
            was_slow=state.was_slow or products > SLOW_PRODUCTS,
        )
        report = StepReport(
            iteration=progress.iteration,
            loss=end.loss,
            loss_is_estimate=False,
            grad_norm=norm(here.violations),
            gap=progress.gap,
            step_length=length,
            accepted=True,
            forcing=state.forcing,
            damping=damping,
            cg_iterations=products,
            gradient_sample_size=at.size,
            hessian_sample_size=curvature.size,
            accuracy_rounds=1,
            passes=progress.passes,
            status=Status.RUNNING,
        )
        self._last = end
        x = converted(end.point.x, at.x)
        return Step(x, here.loss, RunState([progress, record]), report, claim)

    def _start(self, at: Iterate) -> Penalised:
        """Where the last step ended. At first, zero weights if they are better than the model's."""
        head, x = self.head, at.state[LassoState].x
        if self._last and self._last.point.x is x:
            return self._last
        penalty = at.penalty.converted(head.like)
        assert penalty.l1 is not None
        decay, l1 = head.as_matrix(penalty.l2), head.as_matrix(penalty.l1.to(head.like))
        mask = head.as_matrix(penalty.masked(torch.ones_like(penalty.l2)) > 0)
        is_free = head.as_matrix(penalty.free).all(0)
        toward = None if penalty.centre is None else head.as_matrix(penalty.centre)
        box = penalty.box and penalty.box.map(head.as_matrix)

        def at_point(x: Tensor, meter: Meter) -> Penalised:
            point, smooth = self._evaluate(penalty.clamp(converted(x, head.like)), meter)
            return Penalised(point, smooth, decay, l1, mask, is_free, self.scales, toward, box)

        if x is not None:  # A resumed run does not count this pass again.
            return at_point(x, Meter())
        if not at.x.isfinite().all():
            raise NonFiniteLoss("The loss is nan at the current parameters.")
        starts = [at.x] if at.x.any() or penalty.moves is not None else []
        starts += [intercept_only(head)] if penalty.moves is None else []
        found = [at_point(x, at.meter) for x in starts]
        found = [start for start in found if math.isfinite(start.loss + norm(start.gradient))]
        if not found:
            raise NonFiniteLoss("The loss or its gradient is not finite at the current parameters.")
        return min(found, key=lambda start: start.loss)

    def _evaluate(self, x: Tensor, meter: Meter) -> tuple[LinearPoint, Gradient]:
        point = point_of(self.head, x, meter)
        return point, point.gradient(self.all_rows)

    def _working_set(self, here: Penalised, violations: Tensor) -> tuple[Tensor, Tensor]:
        """The columns, and a mask of the entries that may move."""
        width, entries = self.head.width, here.moves
        if entries.numel() > LEAST_NEW:
            entries = ((here.x != 0) | (here.l1 == 0)) & entries
            scores = violations.masked_fill(entries, 0).flatten()
            wanting = scores.nonzero()[:, 0]
            count = min(max(int(GROWTH * entries.sum()), LEAST_NEW), len(wanting))
            if not here.decay.any():
                count = min(count, int(NEW_PER_LOGIT * self.all_rows.size * self.head.outputs) + 1)
            entries.view(-1)[wanting[scores[wanting].topk(count, sorted=False).indices]] = True
        columns = entries.any(0)[:width]
        columns[0] |= not columns.any()
        return columns.nonzero()[:, 0], entries

    def _curvature(
        self, at: Iterate, here: Penalised, places: Tensor, entries: int
    ) -> tuple[HeadCurvature, Columns]:
        head, sample = self.head, self.all_rows
        if not is_small(at.size, head.outputs * (len(places) + head.trains_bias)):
            is_tame = (here.scales.squares <= TAME_MEANS * here.scales.variances).all()
            head = self.given if is_tame and self.given.like.device == head.like.device else head
            is_close = at.state[LassoState].forcing < FORCING
            size = max(ROWS_PER_ENTRY * entries, LEAST_ROWS) * (2 if is_close else 1)
            is_wide = head.features.sparse and ROWS_PER_ENTRY * head.width > LEAST_ROWS
            can_sample = not is_wide and head.loss.positions == 1
            if can_sample and size < LARGEST_HESSIAN_SHARE * at.size:
                sample = here.point.rows_by_curvature(size, at.rng)
        whole = here.point.curvature(sample)
        is_far = FAR_GAP < at.progress.gap < math.inf
        hessians = whole.leaning() if whole.leaning and is_far else whole.hessians
        columns = self._columns(head, places, here.centre)
        curvature = HeadCurvature(
            columns.head, sample, whole.rows, hessians.to(head.like), at.meter
        )
        curvature.pieces = whole.pieces and replace(whole.pieces, leans=is_far)
        return curvature, columns

    def _columns(self, head: Head, places: Tensor, means: Tensor) -> Columns:
        centre = torch.cat([means[places], means[head.width :]])
        if len(places) == head.width:
            return Columns(head, None, centre)
        is_large = head.shard.total * len(places) > COPIED_NUMBERS * head.ranks.count
        if not head.features.sparse and (is_large or len(places) > COPIED_SHARE * head.width):
            return Columns(head, places, centre)
        return Columns(self._copy_of(head, places), None, centre)

    def _copy_of(self, head: Head, places: Tensor) -> Head:
        """The head on some columns. They are read from the last copy, if that has them all."""
        source, columns = head.features, places
        if self._narrow and self._narrow[1].like.dtype == head.like.dtype:
            if torch.equal(self._narrow[0], places):
                return self._narrow[1]
            if source.sparse and torch.isin(places, self._narrow[0]).all():
                source = self._narrow[1].features
                columns = torch.searchsorted(self._narrow[0], places)
        self._narrow = None  # Free the old copy first.
        self._narrow = places, head.on(source.only(columns), head.loss, head.like)
        return self._narrow[1]

    def _search(self, at: Iterate, here: Penalised, z: Tensor) -> tuple[Penalised, float]:
        """Backtrack to a point that passes Armijo's test. If none does, stay."""
        step = z - here.x
        slope = float(inner(here.gradient, step) + inner(here.l1, z.abs() - here.x.abs()))
        step[:, -1] -= step @ here.centre
        if self.head.loss.shift_invariant:  # An unpenalised column's mean is arbitrary.
            step -= step.mean(0) * here.is_free
        length = 1.0
        for _ in range(MAX_TRIALS if step.any() else 0):
            x = here.x.add(step, alpha=length)
            x = self.head.as_vector(here.box.landed(here.x, x) if here.box else x)
            point, smooth = self._evaluate(x, at.meter)
            trial = replace(here, point=point, smooth=smooth)
            if -math.inf < trial.loss <= here.loss + ARMIJO * length * slope + here.round_off[1]:
                return trial, length
            length /= 2
        return here, 0.0

    def _judged(
        self, at: Iterate, here: Penalised, end: Penalised, forecast: float
    ) -> tuple[Progress, Claim | None]:
        """Return the progress and any claim.

        The model's `forecast` of the decrease stands in for the unpenalised entries' gap. That is
        only an estimate, so it must be far below `tol`.
        """
        last, (floor, noise), size = at.progress, end.round_off, abs(end.loss) or 1e-300
        gap = min(here.duality_gap, end.duality_gap)
        if forecast <= noise and end.loss >= here.loss:  # No step can lower the loss any more.
            gap = min(gap, here.gap_beyond_round_off, end.gap_beyond_round_off)
        gap = max(gap, forecast if forecast > floor else 0.0)
        first = here.loss if last.first_loss is None else last.first_loss
        is_idle = end.loss >= here.loss - noise and gap / size >= last.best_gap / 2
        progress = Progress(
            iteration=last.iteration + 1,
            passes=at.passes,
            first_loss=first,
            gap=gap / size,
            best_gap=min(last.best_gap, gap / size),
            idle=last.idle + 1 if is_idle else 0,
        )
        is_solved = gap <= at.tol * size and forecast <= max(SHARE_OF_TOL * at.tol * size, noise)
        if is_solved or size <= floor or progress.idle >= MOST_IDLE:
            solution = Solution(end.point.x, end.loss, gap + ROUNDING_SHARE * floor, "A dual point")
            return progress, Claim(Ending.SOLVED if is_solved else Ending.STUCK, solution=solution)
        is_vanishing = size <= VANISHING_FACTOR * abs(first) and forecast > size / 8
        return progress, Claim(Ending.DIVERGING) if is_vanishing and not end.l1_term else None
