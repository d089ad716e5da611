"""Frozen modules are read in eval mode, so that a fit leaves their statistics alone."""

from __future__ import annotations

import contextlib
import warnings
from collections.abc import Iterator

from torch import nn


def frozen_in_training_mode(model: nn.Module, before_head: bool = False) -> list[nn.Module]:
    """Those inside any module that has parameters and trains none.

    Before a head, a module with no parameters at all counts too, such as a lone dropout.
    """
    found: list[nn.Module] = []

    def visit(module: nn.Module) -> None:
        is_frozen = not any(p.requires_grad for p in module.parameters())
        if is_frozen and (before_head or next(module.parameters(), None) is not None):
            found.extend(inner for inner in module.modules() if inner.training)
        else:
            for child in module.children():
                visit(child)

    visit(model)
    return found


@contextlib.contextmanager
def in_eval_mode(modules: list[nn.Module]) -> Iterator[None]:
    try:
        for module in modules:
            module.training = False
        yield
    finally:
        for module in modules:
            module.training = True


def mode_matters(modules: list[nn.Module]) -> str | None:
    """The name of a module among these that acts differently in training mode."""
    for module in modules:
        name = type(module).__name__
        is_dropout = "Drop" in name and bool(getattr(module, "p", True))
        if is_dropout or getattr(module, "track_running_stats", False):
            return name
    return None


def warn_if_mode_matters(modules: list[nn.Module]) -> None:
    if name := mode_matters(modules):
        warnings.warn(
            f"The frozen part of the model is in training mode ({name}). It is read in eval "
            "mode, and its statistics are left as they are. Call its eval().",
            stacklevel=2,
        )
