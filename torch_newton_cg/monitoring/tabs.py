"""The summaries behind the Custom Scalars and HParams tabs."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import fields
from typing import Any

from ..method.iteration import Method
from .curves import LAYOUT

# TensorBoard takes the table's columns from one run, so every run must have the same.
WORDS = ("solver", "status", "path", *(part.name for part in fields(Method)), "seed")
NUMBERS = ("weight_decay", "l1", "lr", "tol")
RESULTS = ("loss", "validation_loss", "validation_score", "passes", "gap")
SHOWN = ("solver", "status", "weight_decay", "l1", "lr")  # The table opens with five columns.


def layout() -> Any:
    from torch.utils.tensorboard.summary import custom_scalars

    def chart(patterns: list[str]) -> list[Any]:
        return ["Multiline", [f"^{pattern}$" for pattern in patterns]]

    return custom_scalars(
        {
            section: {title: chart(patterns) for title, patterns in charts.items()}
            for section, charts in LAYOUT.items()
        }
    )


def hyperparameters(options: Mapping[str, Any]) -> tuple[Any, ...]:
    """The table shows the last value of each curve that it names."""
    from torch.utils.tensorboard.summary import hparams

    words = {name: str(options.get(name, "")) for name in WORDS}
    given = {name: options.get(name, 0.0) for name in NUMBERS}
    numbers = {name: float(max(n) if isinstance(n, list) else n) for name, n in given.items()}
    curves = [*(f"result/{name}" for name in RESULTS), "progress/loss"]
    experiment, *session = hparams(numbers | words, dict.fromkeys(curves, 0.0))
    _put_shown_first(experiment.value[0].metadata.plugin_data)
    return experiment, *session


def _put_shown_first(plugin: Any) -> None:
    """TensorBoard sorts the columns by name, after those that are marked as differing."""
    from tensorboard.plugins.hparams.plugin_data_pb2 import HParamsPluginData

    content = HParamsPluginData.FromString(plugin.content)
    for column in content.experiment.hparam_infos:
        column.differs = column.name in SHOWN
    plugin.content = content.SerializeToString()
