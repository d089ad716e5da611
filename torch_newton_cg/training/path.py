"""`fit_path`: one fit for each of many penalties."""

from __future__ import annotations

import itertools
import math
import os
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from ..core.checks import check_count, check_non_negative
from ..core.protocols import Meter
from ..core.settings import outside_inference_mode
from ..optimizer.objectives import opened
from ..optimizer.problem import FiniteSum
from .run import PROBLEM_OPTIONS, FitResult, Run, warn_unless_converged

# Solutions are extrapolated only while consecutive penalties differ by at most this factor.
WIDEST_EXTRAPOLATION = 4
# An extrapolation may magnify the errors of its solutions by this factor.
MOST_AMPLIFICATION = 10


@dataclass(frozen=True)
class PathResult:
    """One entry for each penalty, in the order in which they were given.

    Attributes:
        weight_decays: The penalties.
        results: How each fit ended. Its `passes` count that fit only.
        parameters: The trained parameters of each fit, for `load_state_dict(strict=False)`.
        validation_losses: The mean validation loss without the penalty, or None without such data.
        best_index: The entry whose parameters the model now holds.
    """

    weight_decays: list[float]
    results: list[FitResult]
    parameters: list[dict[str, Tensor]]
    validation_losses: list[float] | None
    best_index: int

    @property
    def best_weight_decay(self) -> float:
        return self.weight_decays[self.best_index]


def fit_path(
    model: nn.Module,
    loss_fn: Callable[[Any, Any], Tensor],
    data: Any,
    *,
    weight_decays: Iterable[float],
    validation: Any = None,
    max_iter: int = 200,
    log_dir: str | os.PathLike[str] | None = None,
    progress: bool | None = None,
    **options: Any,
) -> PathResult:
    """Fit for each penalty, strongest first, each from a warm start.

    The model keeps the parameters with the lowest validation loss, or without `validation` those of
    the weakest penalty.

    Args:
        validation: Data in any of the forms that `data` takes.
        max_iter: The most iterations for each penalty.
        **options: As for `fit`, except `checkpoint`. `max_passes` is for the whole path.
    """
    decays = _checked(weight_decays)
    check_count("max_iter", max_iter)
    if "weight_decay" in options:
        raise TypeError("fit_path takes its penalties from weight_decays. Leave out weight_decay.")
    run, held_out = Run(model, loss_fn, data, 0.0, progress=progress, **options), None
    if validation is not None:
        shared = {k: options[k] for k in PROBLEM_OPTIONS & options.keys() - {"sample_weight"}}
        held_out = FiniteSum(model, loss_fn, validation, progress=progress, **shared)
        _mean_loss(held_out, run)  # Wrong validation data must fail before anything is fitted.

    order = sorted(range(len(decays)), key=lambda index: -decays[index])
    results: dict[int, FitResult] = {}
    states: dict[int, dict[str, Tensor]] = {}
    losses: dict[int, float] = {}
    optima: list[tuple[float, Tensor]] = []
    spent = 0.0
    with outside_inference_mode(), run.watched(log_dir, progress):
        for index in order:
            decay = decays[index]
            run.change_penalty(decay, start=_extrapolated(optima, decay))
            result = run.solve(max_iter)
            warn_unless_converged(result)
            on_path = result.converged and result.tuned
            optima = [*optima[-2:], (decay, run.parameters.read())] if on_path else []
            results[index], spent = replace(result, passes=result.passes - spent), result.passes
            states[index] = {name: tensor.clone() for name, tensor in run.trained().items()}
            run.log({"path/weight_decay": decay, "path/loss": result.loss})
            if held_out:
                losses[index] = _mean_loss(held_out, run)
                run.log({"path/validation_loss": losses[index]})

    best = min(order, key=lambda i: np.nan_to_num(losses[i], nan=np.inf)) if losses else order[-1]
    model.load_state_dict(states[best], strict=False)
    given = range(len(decays))
    scores = [losses[index] for index in given] if losses else None
    return PathResult(decays, [results[i] for i in given], [states[i] for i in given], scores, best)


def _checked(weight_decays: Iterable[float]) -> list[float]:
    decays = [d.item() if isinstance(d, Tensor) else d for d in weight_decays]
    if not decays:
        raise ValueError("weight_decays is empty. Give at least one penalty.")
    for decay in decays:
        check_non_negative("Each of weight_decays", decay)
    return list(map(float, decays))


def _extrapolated(optima: list[tuple[float, Tensor]], decay: float) -> Tensor | None:
    """Predict the optimum at `decay` by a polynomial in log(decay) through recent optima."""
    if len(optima) < 2:
        return None
    decays, solutions = zip(*optima, strict=True)
    steps = itertools.pairwise([*decays, decay])
    if all(0 < weaker < stronger <= WIDEST_EXTRAPOLATION * weaker for stronger, weaker in steps):
        nodes = [math.log(known / decay) for known in decays]
        # The weights of Lagrange interpolation.
        weights = [math.prod(b / (b - a) for b in nodes if b != a) for a in nodes]
        if sum(map(abs, weights)) <= MOST_AMPLIFICATION:
            return solutions[0].new_tensor(weights) @ torch.stack(solutions)
    return _extrapolated(optima[1:], decay)


def _mean_loss(problem: FiniteSum, run: Run) -> float:
    """The mean loss in eval mode. A frozen backbone's features are cached between calls."""
    modes = {module: module.training for module in run.model.modules()}
    try:
        run.model.eval()
        with opened(problem, run.parameters.tensors) as objective:
            x = objective.parameters.read()
            return objective.oracle.at(x, Meter(), np.random.default_rng(0)).loss()
    finally:
        for module, training in modes.items():
            module.training = training
