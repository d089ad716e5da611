"""The features of a head's rows, from those of the positions that add up to each."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from ....core.settings import ignoring
from .layout import Layout
from .logits import Logits
from .maps import Entries
from .trace import Trace

SAME_ULPS = 16  # A mean's factors add up to 1 only this nearly.


@dataclass(frozen=True)
class Pooled:
    """A row's logits are `gain * (weight @ features + bias) + offset`."""

    features: Tensor
    gain: Tensor | None
    is_unchanged: bool  # Whether the features are those of the one map.


def takes_bias(logits: Logits, layout: Layout) -> bool:
    """Whether the first bias acts on every row that has features, unlike that of a difference."""
    if not layout.biases or logits.bias_factors is None or logits.factors is None:
        return bool(layout.biases)
    sizes = logits.factors.abs()
    if logits.rows is not None:
        sizes = sizes.new_zeros(logits.count).index_add_(0, logits.rows, sizes)
    sizes = sizes + logits.bias_factors[1:].abs().sum(0)
    return bool((logits.bias_factors[0].abs() >= sizes * torch.finfo(sizes.dtype).eps ** 0.5).all())


def pooled(trace: Trace, layout: Layout, logits: Logits, has_bias: bool) -> Pooled:
    sources, factors, columns = layout.sources(trace), logits.factors, logits.bias_factors
    first = sources[0].map.features
    if factors is None or columns is None:
        is_given = isinstance(first, Tensor)
        return Pooled(_as_matrix([first], logits.count, layout.width), None, is_given)
    rows = torch.arange(len(factors), device=factors.device) if logits.rows is None else logits.rows
    is_single = logits.rows is None and len(sources) == 1 and len(columns) == has_bias
    gain = columns[0] if has_bias else factors if is_single else None
    if gain is not None:
        divisors = torch.where(gain == 0, 1, gain)
        factors, columns = factors / divisors[rows], columns[has_bias:] / divisors
        if is_single and _is_one(factors[gain != 0]):
            features = _as_matrix([first], logits.count, layout.width)
            return Pooled(features, None if _is_one(gain) else gain, isinstance(first, Tensor))
    width, counts = layout.width + len(columns), [applied.map.count for applied in sources]
    places = [layout.first_column(applied.parameter) for applied in sources]
    parts = zip(
        (a.map.features for a in sources),
        places,
        rows.split(counts),
        factors.split(counts),
        strict=True,
    )
    if all(
        isinstance(a.map.features, Tensor) and a.map.features.layout == torch.strided
        for a in sources
    ):
        features = factors.new_zeros(logits.count, width)
        features[:, layout.width :] = columns.T
        for matrix, start, own_rows, own_factors in parts:
            assert isinstance(matrix, Tensor)
            part = features[:, start : start + matrix.shape[1]]
            _add_rows(part, matrix, own_rows, own_factors)
    else:
        entries = [_moved(*part) for part in parts]
        last = Entries.of(columns.T)
        entries.append(Entries(last.rows, last.columns + layout.width, last.values))
        features = _as_matrix(entries, logits.count, width)
    return Pooled(features, None if gain is None or _is_one(gain) else gain, False)


def _is_one(numbers: Tensor) -> bool:
    return bool(((numbers - 1).abs() <= SAME_ULPS * torch.finfo(numbers.dtype).eps).all())


def _add_rows(total: Tensor, matrix: Tensor, rows: Tensor, factors: Tensor) -> None:
    """A position that the loss never sees may hold a NaN, as padding can."""
    if not factors.all():
        used = factors.nonzero()[:, 0]
        matrix, rows, factors = matrix[used], rows[used], factors[used]
    if torch.equal(rows, torch.arange(len(total), device=rows.device)):
        total.addcmul_(matrix, factors[:, None])
    else:
        total.index_add_(0, rows, matrix * factors[:, None])


def _moved(features: Tensor | Entries, start: int, rows: Tensor, factors: Tensor) -> Entries:
    entries = features if isinstance(features, Entries) else Entries.of(features)
    values = entries.values * factors[entries.rows]
    return Entries(rows[entries.rows], entries.columns + start, values)


def _as_matrix(parts: list[Tensor | Entries] | list[Entries], height: int, width: int) -> Tensor:
    if isinstance(parts[0], Tensor):
        return parts[0]
    entries = [part for part in parts if isinstance(part, Entries)]
    # Repeated entries are added up. `coalesce` takes several times as long.
    keys = torch.cat([part.rows * width + part.columns for part in entries])
    keys, order = (keys.int() if height * width < 2**31 else keys).sort(stable=True)
    keys, places = keys.unique_consecutive(return_inverse=True)
    keys, values = keys.long(), torch.cat([part.values for part in entries])[order]
    values = values.new_zeros(len(keys)).index_add_(0, places, values)
    starts = torch.searchsorted(keys, torch.arange(height + 1, device=keys.device) * width)
    with ignoring("Sparse"):  # torch calls its CSR tensors a beta.
        return torch.sparse_csr_tensor(
            starts,
            keys % width,
            values,
            (height, width),
            device=keys.device,
            check_invariants=False,
        )
