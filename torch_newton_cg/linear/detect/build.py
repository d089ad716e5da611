"""From a task to the tuned oracle, with the agreement of all ranks."""

from __future__ import annotations

import contextlib
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from ...core.errors import BadData
from ...data.batch import map_tensors
from ...data.shards import Shard
from ...tracing.frozen import (
    frozen_in_training_mode,
    in_eval_mode,
    mode_matters,
    warn_if_mode_matters,
)
from ...tracing.task import Task
from ..features.dense import DenseFeatures, Features
from ..features.sparse import SparseFeatures
from ..head import Head
from ..memory import check_parameters_fit
from ..oracle import LinearOracle
from .errors import NoHead, agreed
from .extract import Extract, extracted
from .loss.by_value import BY_VALUE
from .loss.terms import Recogniser, by_name, custom
from .model.layout import Arrangement
from .reading import VARIES, Reader, Reading
from .row_loss import Rows


@dataclass(frozen=True)
class Form:
    """What all ranks must agree on. A rank with no rows gets it from another."""

    function: Any
    by_value: str  # If the family was found by value, its options.
    outputs: int
    width: int
    has_bias: bool
    is_sparse: bool
    positions: int  # The rows of a sample that the loss takes together.


def linear_oracle(task: Task, parameters: Sequence[Tensor]) -> LinearOracle | str:
    """The tuned oracle, or the reason why the model is not provably a head on every rank."""
    if {id(p) for p in task.model.parameters() if p.requires_grad} != set(map(id, parameters)):
        return "the optimizer's parameters are not just those that the model trains"
    if len({(p.dtype, p.device) for p in parameters}) > 1:
        return "the trained parameters differ in dtype or device"
    ranks, reason = task.shard.ranks, ""
    with in_eval_mode(switched := frozen_in_training_mode(task.model, before_head=True)):
        try:
            reader = agreed(ranks, lambda: _reader(task, parameters, mode_matters(switched)))
        except NoHead as refusal:
            return str(refusal)
        for recogniser in (by_name, *BY_VALUE, custom):
            try:
                oracle = _oracle(task, parameters, reader, recogniser)
                break
            except NoHead as refusal:
                reason = str(refusal)
        else:
            return reason
    warn_if_mode_matters(switched)
    if oracle.is_random:
        warnings.warn(
            "The features of a row are random, as under augmentation or dropout. Each row was "
            "drawn once, and the head is fitted to that draw. For several draws, repeat the data "
            "set. To switch off dropout, call model.eval().",
            stacklevel=2,
        )
    return oracle


def _reader(task: Task, parameters: Sequence[Tensor], switched: str | None) -> Reader | None:
    if not len(task.rows):
        return None
    reader = Reader(task, parameters)
    for call in reader.search.trace.script.calls:
        if switched and ("drop" in call.name or "norm" in call.name):
            raise NoHead(f"`{call.name}` follows the layer, and may be in training mode")
    return reader


def _oracle(
    task: Task, parameters: Sequence[Tensor], reader: Reader | None, recogniser: Recogniser
) -> LinearOracle:
    ranks, like = task.shard.ranks, parameters[0].detach().new_empty(0)
    first = agreed(ranks, lambda: reader.first(recogniser) if reader else None)
    described = list(filter(None, ranks.gather(reader and first and _described(reader, first))))
    form, arrangement, options, no_targets = described[0]
    if any(other[0] != form or other[1].places != arrangement.places for other in described):
        raise NoHead(VARIES)
    with ranks.together():
        check_parameters_fit(form.outputs, form.width, like)
    found = agreed(ranks, lambda: reader and first and extracted(reader, recogniser, first))
    features, extract = found or _without_rows(form, no_targets, like)
    shard, bias = Shard(ranks, extract.height), None
    is_shared = extract.offset is not None and len(extract.offset) == 1 and extract.gain is None
    if extract.offset is not None and is_shared and not form.has_bias:
        bias, extract = extract.offset[0].expand(form.outputs), replace(extract, offset=None)
    rows = Rows(task, extract, first, shard, form.outputs, like)
    with _naming_samples(task, extract):
        if form.function is None:
            loss, mass = rows.custom(form.positions)
        else:
            loss, mass = (rows.by_value if form.by_value else rows.of_family)(
                form.function, options
            )
        weight = like.new_empty(()).expand(form.outputs, form.width)
        head = Head(
            features,
            rows.with_linear_part(loss),
            weight,
            bias,
            form.has_bias,
            shard,
            task.memory_budget,
        )
    name = form.function.__name__ if form.function else "custom"
    # A target that we have computed could differ between machines.
    fingerprint = task.fingerprint([name, repr(options), None if form.by_value else extract.target])
    is_random = bool(ranks.max(bool(reader and reader.is_random)))
    flat = arrangement.of(parameters)
    is_named = bool(form.function) and not form.by_value
    return LinearOracle(head, flat, fingerprint, is_random, mass, extract.samples, is_named)


def _described(reader: Reader, first: Reading) -> tuple[Form, Arrangement, dict[str, Any], Any]:
    terms, features, layout = first.terms, first.rows.features, reader.layout
    form = Form(
        terms.function,
        by_value="" if terms.weights is None else repr(terms.options),
        outputs=layout.outputs,
        width=features.shape[1],
        has_bias=first.has_bias,
        is_sparse=features.layout != torch.strided,
        positions=first.together,
    )
    if form.is_sparse and form.positions > 1:
        raise NoHead("the loss is no family, and takes several lookups of a sample together")
    arrangement = layout.flat(reader.search.trace, reader.parameters, first.has_bias)
    return form, arrangement, terms.options, map_tensors(lambda t: t[:0].cpu(), terms.target)


def _without_rows(form: Form, targets: Any, like: Tensor) -> tuple[Features, Extract]:
    empty = like.new_zeros(0, form.width)
    extract = Extract(0, map_tensors(lambda t: t.to(like.device), targets), like.long())
    if form.is_sparse:
        return SparseFeatures(empty.to_sparse_csr(), like), extract
    return DenseFeatures(empty, like), extract


@contextlib.contextmanager
def _naming_samples(task: Task, extract: Extract) -> Iterator[None]:
    """An error names a row of the head, but the user counts samples."""
    try:
        yield
    except BadData as error:
        if error.row is None:
            raise
        samples, height = extract.samples, extract.height
        sample = error.row * len(task.rows) // height if samples is None else samples[error.row]
        raise type(error)(error.problem, int(sample)) from None
