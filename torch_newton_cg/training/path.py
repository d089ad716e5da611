"""`fit_path`: one fit for each of many penalties."""

from __future__ import annotations

import os
import warnings
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
from torch import Tensor, nn

from ..core.checks import check_count
from ..core.settings import outside_inference_mode
from ..data.sources import explaining_lists
from ..monitoring.curves import penalty_step
from ..optimizer.penalties import Strength, checked_strength, mean_strength
from .extrapolation import extrapolated
from .keywords import check_keywords
from .result import FitResult, warn_unless_converged
from .run import Run
from .validation.held_out import Measured, held_out_for

SHARED_WITH_FIT = ("weight_decay", "l1", "toward", "bounds", "penalize_bias", "paper")


@dataclass(frozen=True)
class PathResult:
    """One entry for each penalty, in the order in which they were given.

    Attributes:
        weight_decays, l1s: The penalties.
        results: How each fit ended. Its `passes` count that fit only.
        parameters: The trained parameters of each fit, for `load_state_dict(strict=False)`.
        validation_losses: The mean validation loss without the penalty, or None without such data.
        validation_scores: The metric on that data, or else the negative loss. Higher is better.
        best_index: The entry whose parameters the model now holds.
    """

    weight_decays: list[Any]
    results: list[FitResult]
    parameters: list[dict[str, Tensor]]
    validation_losses: list[float] | None
    best_index: int
    l1s: list[Any] | None = None  # None only in a pickle from before L1 penalties.
    validation_scores: list[float] | None = None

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
    metric: str | Callable[[Any, Any], Any] | None = None,
    max_iter: int = 200,
    log_dir: str | os.PathLike[str] | None = None,
    progress: bool | None = None,
    **options: Any,
) -> PathResult:
    """Fit for each penalty, strongest first, each from a warm start.

    The model keeps the parameters with the best validation score, or without `validation` those of
    the weakest penalty. If the best is the strongest or the weakest, a warning says so.

    Args:
        weight_decays, l1s: The penalties to sweep. Two lists are paired, entry by entry. With one,
            the other penalty is the option `l1` or `weight_decay`.
        validation, validation_offset, metric: As for `fit`.
        max_iter: The most iterations for each penalty.
        **options: As for `fit`, except `checkpoint`, `patience` and `callback`. `max_passes` is
            for the whole path.
    """
    check_keywords(fit_path, options, SHARED_WITH_FIT)
    decays, lassos = _penalties(weight_decays, l1s, options)
    check_count("max_iter", max_iter)
    with outside_inference_mode():
        run = Run(model, loss_fn, data, 0.0, 0.0, progress=progress, **options)
    for decay, l1 in zip(decays, lassos, strict=True):
        run.change_penalty(decay, l1)  # A wrong shape must fail before anything is fitted.

    given = range(len(decays))
    strengths = [(mean_strength(lassos[i]), mean_strength(decays[i])) for i in given]
    order = sorted(given, key=strengths.__getitem__, reverse=True)
    sweeps_l1 = len({l1 for l1, _ in strengths}) > 1 or weight_decays is None
    swept = [l1 if sweeps_l1 else decay for l1, decay in strengths]
    results: dict[int, FitResult] = {}
    states: dict[int, dict[str, Tensor]] = {}
    measured: dict[int, Measured] = {}
    optima: list[tuple[float, Tensor]] = []
    grid = {"weight_decay": _listed(decays), "l1": _listed(lassos)}
    watched = run.watched(log_dir, progress, **grid, metric=metric)
    with outside_inference_mode(), explaining_lists(data, validation), run.within_bounds(), watched:
        held_out = held_out_for(run, validation, validation_offset, metric)
        for index in order:
            l1, decay = strengths[index]
            run.change_penalty(decays[index], lassos[index], extrapolated(optima, decay))
            result = results[index] = run.result(run.solve(max_iter), run.history[-1])
            warn_unless_converged(result)
            is_smooth = result.converged and result.tuned and not l1
            optima = [*optima[-2:], (decay, run.parameters.read())] if is_smooth else []
            states[index] = {name: tensor.clone() for name, tensor in run.trained().items()}
            curves = {"loss": result.loss}
            if held_out:
                measured[index] = held_out.measure()
                curves |= {
                    f"validation_{k}": v for k, v in held_out.curves(measured[index]).items()
                }
            _log(run, curves, l1, decay, swept[index])

        scores = {i: np.nan_to_num(own.score, nan=-np.inf) for i, own in measured.items()}
        # A penalty for which no passes were left has a loss of NaN.
        reached = [i for i in order if not np.isnan(results[i].loss)] or order
        best = max(reached, key=scores.__getitem__) if scores else order[-1]
        run.log_result(results[best], decays[best], lassos[best], measured.get(best))

    model.load_state_dict(states[best], strict=False)
    if any(np.isnan(own.score) for own in measured.values()):
        warnings.warn("Some validation scores are NaN, and count as the worst.", stacklevel=2)
    elif scores:
        _warn_at_edge("l1" if sweeps_l1 else "weight_decay", swept, swept[best])
    losses, by_metric = ([measured[i][k] for i in given] if measured else None for k in range(2))
    fits, parameters = [results[i] for i in given], [states[i] for i in given]
    return PathResult(decays, fits, parameters, losses, best, lassos, by_metric)


def _listed(penalties: list[Strength]) -> list[float]:
    """The distinct ones, to three digits."""
    return list(dict.fromkeys(float(f"{mean_strength(penalty):.3g}") for penalty in penalties))


def _log(run: Run, curves: dict[str, float], l1: float, decay: float, swept: float) -> None:
    """Against the iteration, and against the penalty that is swept."""
    if l1:
        nonzeros = sum(int(p.count_nonzero()) for p in run.parameters.tensors if p.ndim > 1)
        curves = curves | {"nonzeros": nonzeros}
    penalties = {"weight_decay": decay} | ({"l1": l1} if l1 else {})
    run.log({f"path/{name}": value for name, value in (penalties | curves).items()})
    if swept:
        by_penalty = {f"path_by_penalty/{name}": value for name, value in curves.items()}
        run.log(by_penalty, penalty_step(swept))


def _warn_at_edge(name: str, grid: list[float], best: float) -> None:
    """No penalty is weaker than 0, so that is no edge."""
    if best and min(grid) < max(grid) and best in (min(grid), max(grid)):
        side, further = ("weakest", "weaker") if best == min(grid) else ("strongest", "stronger")
        warnings.warn(
            f"The best {name}, {best:g}, is at the edge of the grid: it is the {side}. Add "
            f"{further} ones, which may score better.",
            stacklevel=3,
        )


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
