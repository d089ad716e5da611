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

from .method.checks import check_count, check_non_negative
from .method.protocols import Meter
from .objectives import History, opened
from .oracles.flat import FlatParameters
from .problem import FiniteSum
from .training import PROBLEM_OPTIONS, FitResult, set_up, solve, watched

# Between penalties that differ by more than this factor, the path bends too much to be followed.
WIDEST_EXTRAPOLATION = 4
# An extrapolation may magnify the errors of its solutions by this factor.
MOST_AMPLIFICATION = 10


@dataclass(frozen=True)
class PathResult:
    """One entry for each penalty, in the order in which they were given.

    Attributes:
        weight_decays: The penalties.
        results: How each fit ended. Its `passes` are its own.
        parameters: The trained parameters of each fit, for `load_state_dict(strict=False)`.
        validation_losses: The mean loss on any validation data, without a penalty.
        best_index: The entry at which the model was left.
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

    The model is left at the lowest validation loss, or without `validation` at the weakest penalty.

    Args:
        validation: Data in any of the forms that `data` takes.
        max_iter: The most iterations for each penalty.
        **options: As for `fit`, except `checkpoint`. `max_passes` is for the whole path.
    """
    decays = [d.item() if isinstance(d, Tensor) else d for d in weight_decays]
    if not decays:
        raise ValueError("weight_decays is empty. Give at least one penalty.")
    for decay in decays:
        check_non_negative("Each of weight_decays", decay)
    check_count("max_iter", max_iter)
    if "weight_decay" in options:
        raise TypeError("fit_path takes its penalties from weight_decays. Leave out weight_decay.")
    decays = list(map(float, decays))
    problem, optimizer = set_up(model, loss_fn, data, 0.0, progress=progress, **options)
    trained = FlatParameters([p for p in model.parameters() if p.requires_grad])
    held_out = None
    if validation is not None:
        shared = {k: options[k] for k in PROBLEM_OPTIONS & options.keys() - {"sample_weight"}}
        held_out = FiniteSum(model, loss_fn, validation, progress=progress, **shared)
        _mean_loss(held_out, trained)  # Wrong validation data must fail before anything is fitted.

    order = sorted(range(len(decays)), key=lambda index: -decays[index])
    results: dict[int, FitResult] = {}
    states: dict[int, dict[str, Tensor]] = {}
    losses: dict[int, float] = {}
    solved: list[tuple[float, Tensor]] = []
    with watched(problem, optimizer, log_dir, progress) as board:
        for index in order:
            if (start := _extrapolated(solved, decays[index])) is not None:
                trained.write(start)
                optimizer._state = replace(optimizer._state, x=start)  # Its curvature still serves.
            optimizer.param_groups[0]["weight_decay"] = decays[index]
            spent = optimizer.report.passes if optimizer.report else 0.0
            result = solve(problem, optimizer, max_iter, [])
            convex = result.converged and result.tuned
            solved = [*solved[-2:], (decays[index], trained.read())] if convex else []
            results[index] = replace(result, passes=result.passes - spent)
            states[index] = {name: t.detach().clone() for name, t in problem._trained().items()}
            scalars = {"weight_decay": decays[index], "loss": result.loss}
            if held_out:
                scalars["validation_loss"] = losses[index] = _mean_loss(held_out, trained)
            if board:
                board._write(
                    result.history[-1].iteration, {f"path/{k}": v for k, v in scalars.items()}, {}
                )

    best = min(order, key=lambda i: np.nan_to_num(losses[i], nan=np.inf)) if losses else order[-1]
    problem._task.model.load_state_dict(states[best], strict=False)
    given = range(len(decays))
    scores = [losses[index] for index in given] if losses else None
    return PathResult(decays, [results[i] for i in given], [states[i] for i in given], scores, best)


def _extrapolated(solved: list[tuple[float, Tensor]], decay: float) -> Tensor | None:
    """The parabola in log(decay) through the last three solutions, or the line through two."""
    for count in range(min(len(solved), 3), 1, -1):
        decays, solutions = zip(*solved[-count:], strict=True)
        ends = list(itertools.pairwise([*decays, decay]))
        if not all(
            0 < weaker < stronger <= WIDEST_EXTRAPOLATION * weaker for stronger, weaker in ends
        ):
            continue
        weights = [
            math.prod(
                math.log(decay / other) / math.log(own / other) for other in decays if other != own
            )
            for own in decays
        ]
        if sum(map(abs, weights)) <= MOST_AMPLIFICATION:
            return solutions[0].new_tensor(weights) @ torch.stack(solutions)
    return None


def _mean_loss(problem: FiniteSum, trained: FlatParameters) -> float:
    """In eval mode. A frozen backbone's features are kept from one call to the next."""
    modes = {module: module.training for module in problem._task.model.modules()}
    try:
        problem._task.model.eval()
        with opened(problem, trained.tensors, History(), "auto", noisy=False) as objective:
            x = objective.parameters.read()
            return objective.oracle.at(x, Meter(), np.random.default_rng(0)).loss()
    finally:
        for module, training in modes.items():
            module.training = training
