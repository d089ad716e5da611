"""The head's logits: the last tensor that is linear in the parameters, and its features.

Whatever is linear between the maps and that tensor goes into the features. So pooling after the
layer becomes pooling before it, and a difference of two rewards becomes that of their features.
"""

from __future__ import annotations

import contextlib
import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ....autograd.domain import DOMAIN_ERRORS
from ....data.batch import tensors_in
from ....tracing.script import Script
from ....tracing.tape import Call
from ..errors import NoHead
from ..trials import is_near, noise
from .layout import Layout
from .trace import Trace, is_reshape

# Linearity is tried on logits of these sizes, so that any clamp shows, and to this many ulps.
TRIAL_SIZES, LINEAR_ULPS = (1e2, 1e12), 1e3
HUGE_BIAS = 2.0**40  # No offset disturbs its effect.


@dataclass(frozen=True)
class Logits:
    """A tensor of the script, as a matrix (rows, K).

    Position r of the maps adds `factors[r]` times its logits to the row `rows[r]`. If those are
    None, each position is a row.
    """

    stand_in: Tensor | None  # None stands for the maps' own logits, stacked by sample.
    shape: tuple[int, ...]
    axis: int | None  # That of the outputs, unless there is just one.
    outputs: int
    rows: Tensor | None = None
    factors: Tensor | None = None
    bias_factors: Tensor | None = None  # (biases, rows). None stands for ones.
    offset: Tensor | None = None  # (rows, K), or 1 on an axis along which it is the same.

    @property
    def count(self) -> int:
        return torch.Size(self.shape).numel() // self.outputs

    def as_rows(self, tensor: Tensor) -> Tensor:
        tensor = tensor if self.axis is None else tensor.movedim(self.axis, -1)
        return tensor.reshape(self.count, self.outputs)

    def from_rows(self, matrix: Tensor) -> Tensor:
        """It takes any number of samples, if those are on the first axis."""
        shape = [-1, *self.shape[1:]] if self.shape else []
        if self.axis is None:
            return matrix.reshape(shape)
        del shape[self.axis]
        return matrix.reshape(*shape, self.outputs).movedim(-1, self.axis).contiguous()


class Search:
    """Finds the logits in one trace."""

    def __init__(
        self, trace: Trace, layout: Layout, parameters: Sequence[Tensor], places: dict[Any, int]
    ) -> None:
        """`places` keeps the calls at which searches have ended, for the next batches."""
        self.trace, self.layout, self.parameters, self.places = trace, layout, parameters, places
        self.like, self.outputs = parameters[0].detach(), layout.outputs
        self.positions = sum(applied.map.count for applied in layout.sources(trace))
        self._found: dict[int, Logits | None] = {}

    def run(self, wanted: Any, z: Tensor, biases: Tensor | None = None) -> Any:
        """Some of the script's tensors, for the maps' logits z."""
        biases = z.new_zeros(len(self.layout.biases), self.outputs) if biases is None else biases
        return self.trace.run(wanted, self.layout.given(self.trace, self.parameters, z, biases))

    def last_linear(self, end: Any, stop: int) -> Logits | None:
        """Among the first `stop` calls, the last linear result that alone decides `end`."""
        script = self.trace.script
        key = tuple(call.name for call in script.calls[:stop])
        for place in range(self.places.get(key, stop - 1), -1, -1):
            result = script.calls[place].result
            if not isinstance(result, Tensor) or self._reached(script.part(end, {id(result)})):
                continue
            if logits := self.at(result):
                self.places.setdefault(key, place)
                return logits
        return None

    def after(self, logits: Logits) -> tuple[Callable[[Tensor], Any], Script]:
        """The model's output as a function of any samples' logits, and the script that it runs."""
        trace, is_stacked = self.trace, self.layout.is_stacked
        starts = self._map_results() if logits.stand_in is None else [logits.stand_in]
        script = trace.script.part(trace.output, set(map(id, starts)))
        if self._reached(script):
            raise NoHead("a parameter acts after the last tensor that is linear in them all")
        maps = [applied.map.without_data() for applied in trace.maps]
        sizes = [a.outputs if is_stacked else a.map.count // trace.batch.size for a in trace.maps]
        shaped = Logits(None, logits.shape, logits.axis, logits.outputs).from_rows
        is_one = logits.stand_in is not None

        def output(z: Tensor) -> Any:
            values = [shaped(z)]
            if not is_one:
                pieces = zip(maps, values[0].split(sizes, 2 if is_stacked else 1), strict=True)
                values = [own.result(piece.flatten(0, 1), None) for own, piece in pieces]
            return script.run(dict(zip(map(id, starts), values, strict=True)))

        return output, script

    def _reached(self, script: Script) -> set[int]:
        inputs = {*map(id, self.trace.parameters), *(id(a.logits) for a in self.trace.maps)}
        return inputs & set(map(id, script.tensors()))

    def at(self, stand_in: Tensor) -> Logits | None:
        if id(stand_in) not in self._found:
            self._found[id(stand_in)] = self._linear(stand_in)
        return self._found[id(stand_in)]

    def _is_plain(self, stand_in: Tensor) -> bool:
        """Whether only reshapes lie between the one map and this tensor."""
        (applied, *others), shapes = self.trace.maps, self.trace.shapes
        calls = self.trace.script.part(stand_in).calls
        if others or not calls or calls[0].args[0] is not applied.logits:
            return False
        shape, bias = shapes[id(stand_in)], applied.map.bias
        trained = [self.parameters[place] for (place,) in self.layout.biases]
        is_frozen = not (trained or (bias is not None and bias.requires_grad))
        is_own_bias = is_frozen or (len(trained) == 1 and trained[0] is bias)
        is_last = self.outputs == 1 or (applied.map.axes.outputs, *shape[-1:]) == (-1, self.outputs)
        is_whole = shape.numel() == self.positions * self.outputs
        return is_own_bias and is_last and is_whole and all(map(self._keeps_values, calls[1:]))

    def _keeps_values(self, call: Call) -> bool:
        return is_reshape(call) and call.result.dtype == self.like.dtype

    def _linear(self, stand_in: Tensor) -> Logits | None:
        shape = tuple(self.trace.shapes[id(stand_in)])
        if self._is_plain(stand_in):
            bias = None if self.layout.biases else self.trace.maps[0].map.bias
            offset = None if bias is None else bias.detach().reshape(1, -1).clone()
            axis = None if self.outputs == 1 else -1
            return Logits(stand_in, shape, axis, self.outputs, offset=offset)
        if self._uses_weights(stand_in):
            return None
        axes = [axis for axis in range(-1, -1 - len(shape), -1) if shape[axis] == self.outputs]
        for axis in [None] if self.outputs == 1 else axes:
            logits = Logits(stand_in, shape, axis, self.outputs)
            with contextlib.suppress(*DOMAIN_ERRORS):  # A linear function takes any trial.
                if found := self._measured(logits, functools.partial(self.run, stand_in)):
                    return found
        return None

    def _uses_weights(self, wanted: Any) -> bool:
        """In any other way than through the maps."""
        weights = {id(self.trace.parameters[place]) for place in self.layout.weights}
        return bool(weights & self._reached(self.trace.script.part(wanted)))

    def _measured(self, logits: Logits, function: Any) -> Logits | None:
        """Two backward passes give each position's factor and row. A random trial checks them."""
        like, count, biases = self.like, logits.count, len(self.layout.biases)

        def rows_at(z: Tensor, values: Tensor | None = None) -> Tensor:
            return logits.as_rows(function(z, values)).to(like.dtype)

        zeros = like.new_zeros(self.positions, self.outputs)
        with torch.enable_grad():
            z = zeros.detach().requires_grad_()
            first = (at_zero := rows_at(z))[:, 0]
        if not first.requires_grad or not count:
            return None
        offset, numbers = at_zero.detach(), torch.arange(count, device=like.device)

        def pulled(slopes: Tensor) -> Tensor:
            options = {"retain_graph": True, "materialize_grads": True}
            return torch.autograd.grad(first, z, slopes.to(like.dtype), **options)[0][:, 0]

        factors = pulled(torch.ones_like(first))
        rows = (pulled(numbers) / factors).nan_to_num_(0.0, 0.0, 0.0).round_().long()
        rows = rows.clamp_(0, count - 1)
        bias_factors = like.new_zeros(biases, count)
        for own, unit in zip(bias_factors, like.new_ones(biases).diag(), strict=True):
            moved = rows_at(zeros, HUGE_BIAS * unit[:, None].expand(-1, self.outputs))
            own += ((moved[:, 0] - offset[:, 0]) / HUGE_BIAS).nan_to_num_(0.0, 0.0, 0.0)
        eps = torch.finfo(like.dtype).eps
        for size in TRIAL_SIZES:
            trial, values = (noise((n, self.outputs), like, size, n) for n in (len(z), biases))
            moves = (bias_factors.T @ values).index_add_(0, rows, trial * factors[:, None])
            errors = (found := rows_at(trial, values)) - (expected := moves + offset)
            allowed = LINEAR_ULPS * eps * (moves.abs().max() + offset.abs())
            if not ((errors.abs() <= allowed) | (found == expected)).all() or not moves.any():
                return None
        is_whole = count == len(rows) and torch.equal(
            rows * (factors != 0), numbers * (factors != 0)
        )
        return Logits(
            logits.stand_in,
            logits.shape,
            logits.axis,
            self.outputs,
            None if is_whole else rows,
            factors,
            bias_factors,
            _compressed(offset),
        )

    def stacked(self) -> Logits | None:
        """The maps' own results, with each sample's next to each other."""
        trace, size = self.trace, self.trace.batch.size
        results = self._map_results()
        if any(applied.map.count % size for applied in trace.maps) or self._uses_weights(results):
            return None

        def function(z: Tensor, biases: Tensor | None) -> Tensor:
            pairs = zip(trace.maps, self.run(results, z, biases), strict=True)
            pieces = [a.map.logits_in(result).view(size, -1, a.outputs) for a, result in pairs]
            return torch.cat(pieces, 2 if self.layout.is_stacked else 1)

        shape = size, self.positions // size, self.outputs
        return self._measured(Logits(None, shape, -1, self.outputs), function)

    def _map_results(self) -> list[Tensor]:
        tokens = {id(applied.logits) for applied in self.trace.maps}
        return [c.result for c in self.trace.script.calls if c.args and id(c.args[0]) in tokens]

    def samples(self, logits: Logits) -> Tensor | None:
        """Each row's sample, from the model's output, whose first axis runs over the samples."""
        size, like = self.trace.batch.size, self.like
        if logits.rows is None and logits.count == size:
            return torch.arange(size, device=like.device)
        with torch.enable_grad():
            z = noise((self.positions, self.outputs), like).requires_grad_()
            outputs = [t for t in tensors_in(self.run(self.trace.output, z)) if t.requires_grad]
        if not outputs or any(not t.ndim or len(t) % size for t in outputs):
            return None
        numbers = torch.arange(size, device=like.device)[:, None]
        slopes = [noise(t.shape, t).add_(2).view(size, -1) for t in outputs]

        def pulled(factor: Tensor | int) -> Tensor:
            seeds = [(s * factor).view(t.shape) for s, t in zip(slopes, outputs, strict=True)]
            return torch.autograd.grad(outputs, z, seeds, retain_graph=True)[0]

        plain = pulled(1)
        found = (pulled(numbers) * plain).sum(1) / plain.square().sum(1)
        rows, is_used = torch.arange(len(z), device=like.device), found.isfinite()
        if logits.rows is not None and logits.factors is not None:
            rows, is_used = logits.rows, logits.factors != 0
        # A row that no position reaches is taken to be in the order of the samples.
        samples = torch.arange(logits.count, device=like.device) * size // logits.count
        samples[rows[is_used]] = found[is_used].nan_to_num().round().long()
        is_right = is_near(found[is_used], samples[rows[is_used]].to(found), 0.25 / size)
        return samples if is_right else None


def _compressed(offset: Tensor) -> Tensor | None:
    if not offset.any():
        return None
    for part in (offset[:1], offset[:, :1]):
        if (offset == part).all():
            return part.clone()
    return offset
