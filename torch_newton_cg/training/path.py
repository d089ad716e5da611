"""`fit_path`: one fit for each of many penalties."""

from __future__ import annotations

import os
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
from torch import Tensor, nn

from ..core.checks import check_count
from ..core.protocols import Meter
from ..core.settings import outside_inference_mode
from ..optimizer.objectives import opened
from ..optimizer.penalties import Strength, checked_strength, mean_strength
from ..optimizer.problem import FiniteSum
from .extrapolation import extrapolated
from .result import FitResult, warn_unless_converged
from .run import PROBLEM_OPTIONS, Run


@dataclass(frozen=True)
class PathResult:
    """One entry for each penalty, in the order in which they were given.

    Attributes:
        weight_decays, l1s: The penalties.
        results: How each fit ended. Its `passes` count that fit only.
        parameters: The trained parameters of each fit, for `load_state_dict(strict=False)`.
        validation_losses: The mean validation loss without the penalty, or None without such data.
        best_index: The entry whose parameters the model now holds.
    """

    weight_decays: list[Any]
    results: list[FitResult]
    parameters: list[dict[str, Tensor]]
    validation_losses: list[float] | None
    best_index: int
    l1s: list[Any] | None = None  # None only in a pickle from before L1 penalties.

    @property
    def best_weight_decay(self) -> Any:
        return self.weight_decays[self.best_index]

    @property
    def best_l1(self) -> Any:
        return self.l1s[self.best_index] if self.l1s else 0.0


def fit_path(
    model: nn.Module,
    loss_fn: Callable[[Any, Any], Tensor],
    data: Any,
    *,
    weight_decays: Iterable[Any] | None = None,
    l1s: Iterable[Any] | None = None,
    validation: Any = None,
    validation_offset: Any = None,
    max_iter: int = 200,
    log_dir: str | os.PathLike[str] | None = None,
    progress: bool | None = None,
    **options: Any,
) -> PathResult:
    """Fit for each penalty, strongest first, each from a warm start.

    The model keeps the parameters with the lowest validation loss, or without `validation` those of
    the weakest penalty.

    Args:
        weight_decays, l1s: The penalties to sweep. Two lists are paired, entry by entry. With one,
            the other penalty is the option `l1` or `weight_decay`.
        validation: Data in any of the forms that `data` takes.
        validation_offset: The offsets of its rows, if the option `offset` is given.
        max_iter: The most iterations for each penalty.
        **options: As for `fit`, except `checkpoint`. `max_passes` is for the whole path.
    """
    decays, lassos = _penalties(weight_decays, l1s, options)
    check_count("max_iter", max_iter)
    if (validation_offset is not None) != (
        validation is not None and options.get("offset") is not None
    ):
        raise ValueError("Give validation_offset if, and only if, you give validation and offset.")
    run, held_out = Run(model, loss_fn, data, 0.0, 0.0, progress=progress, **options), None
    for decay, l1 in zip(decays, lassos, strict=True):
        run.change_penalty(decay, l1)  # A wrong shape must fail before anything is fitted.
    if validation is not None:  # And so must wrong validation data.
        shared = {k: options[k] for k in PROBLEM_OPTIONS & options.keys() - {"sample_weight"}}
        shared |= {"offset": validation_offset, "progress": progress}
        held_out = FiniteSum(model, loss_fn, validation, **shared)
        _mean_loss(held_out, run)

    given = range(len(decays))
    strengths = [(mean_strength(lassos[i]), mean_strength(decays[i])) for i in given]
    order = sorted(given, key=strengths.__getitem__, reverse=True)
    results: dict[int, FitResult] = {}
    states: dict[int, dict[str, Tensor]] = {}
    losses: dict[int, float] = {}
    optima: list[tuple[float, Tensor]] = []
    with outside_inference_mode(), run.within_bounds(), run.watched(log_dir, progress):
        for index in order:
            l1, decay = strengths[index]
            run.change_penalty(decays[index], lassos[index], extrapolated(optima, decay))
            result = results[index] = run.solve(max_iter)
            warn_unless_converged(result)
            is_smooth = result.converged and result.tuned and not l1
            optima = [*optima[-2:], (decay, run.parameters.read())] if is_smooth else []
            states[index] = {name: tensor.clone() for name, tensor in run.trained().items()}
            run.log({"path/weight_decay": decay, "path/loss": result.loss})
            if l1:
                nonzeros = sum(int(p.count_nonzero()) for p in run.parameters.tensors if p.ndim > 1)
                run.log({"path/l1": l1, "path/nonzeros": nonzeros})
            if held_out:
                losses[index] = _mean_loss(held_out, run)
                run.log({"path/validation_loss": losses[index]})

    best = min(order, key=lambda i: np.nan_to_num(losses[i], nan=np.inf)) if losses else order[-1]
    model.load_state_dict(states[best], strict=False)
    scores = [losses[index] for index in given] if losses else None
    fits, parameters = [results[i] for i in given], [states[i] for i in given]
    return PathResult(decays, fits, parameters, scores, best, lassos)


def _penalties(
    weight_decays: Iterable[Any] | None, l1s: Iterable[Any] | None, options: dict[str, Any]
) -> list[list[Strength]]:
    """Two lists of one length. A fixed penalty is taken out of `options`."""
    if weight_decays is None and l1s is None:
        raise TypeError("fit_path needs the penalties to sweep: weight_decays, l1s or both.")
    lists = []
    for name, swept in (("weight_decay", weight_decays), ("l1", l1s)):
        if swept is None:
            lists.append([checked_strength(name, options.pop(name, 0.0))])
            continue
        if name in options:
            raise TypeError(f"fit_path takes its penalties from {name}s. Leave out {name}.")
        lists.append([checked_strength(f"Each of {name}s", entry) for entry in swept])
        if not lists[-1]:
            raise ValueError(f"{name}s is empty. Give at least one penalty.")
    shorter, longer = sorted(map(len, lists))
    if shorter not in (1, longer):
        raise ValueError(
            f"weight_decays and l1s are paired, but their lengths are {shorter} and {longer}."
        )
    return [entries * (longer // len(entries)) for entries in lists]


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
