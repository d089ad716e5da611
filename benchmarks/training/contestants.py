"""The optimizers in a race. Each is made from a model and a rate, which some of them ignore."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from unittest import mock

import torch
from torch import nn
from torch.optim import Optimizer

from torch_newton_cg import NewtonCG


@dataclass(frozen=True)
class Contestant:
    make: Callable[[nn.Module, float], list[Optimizer]]
    tuned: bool = False
    closure: bool = False
    scheduled: bool = True
    time: float = 1.0  # Its share of Adam's time.


class Float32Muon(torch.optim.Muon):
    """torch's Muon iterates in bfloat16, which is 20 times slower on a CPU that lacks it."""

    def step(self) -> None:
        with mock.patch.object(torch.Tensor, "bfloat16", torch.Tensor.clone):
            super().step()


def _trained(model: nn.Module) -> list[nn.Parameter]:
    return [p for p in model.parameters() if p.requires_grad]


def _adam(model: nn.Module, rate: float) -> list[Optimizer]:
    return [torch.optim.Adam(_trained(model), rate, fused=True)]


def _adamw(model: nn.Module, rate: float) -> list[Optimizer]:
    return [torch.optim.AdamW(_trained(model), rate, fused=True)]


def _ours(model: nn.Module, _: float) -> list[Optimizer]:
    return [NewtonCG(_trained(model))]


def _ours_decayed(model: nn.Module, _: float) -> list[Optimizer]:
    return [NewtonCG(_trained(model), weight_decay=0.01, decoupled_weight_decay=True)]


def _schedule_free(model: nn.Module, _: float) -> list[Optimizer]:
    from schedulefree import AdamWScheduleFree

    optimizer = AdamWScheduleFree(_trained(model))
    optimizer.train()
    return [optimizer]


def _prodigy(model: nn.Module, _: float) -> list[Optimizer]:
    from prodigyopt import Prodigy

    return [Prodigy(_trained(model))]


def _muon(model: nn.Module, rate: float) -> list[Optimizer]:
    """Muon takes the hidden matrices, and Adam the rest, at rates that are scaled to match."""
    ends = [m for m in model.modules() if isinstance(m, nn.Embedding | nn.EmbeddingBag)]
    ends += [m for m in model.modules() if isinstance(m, nn.Linear)][-1:]
    left_out = {module.weight for module in ends}
    hidden = {p: None for p in _trained(model) if p.ndim == 2 and p not in left_out}
    adam = torch.optim.Adam([p for p in _trained(model) if p not in hidden], rate, fused=True)
    if not hidden:
        return [adam]
    options = {"weight_decay": 0.0, "adjust_lr_fn": "match_rms_adamw"}
    return [adam, Float32Muon(list(hidden), rate, **options)]


CONTESTANTS = {
    "adam": Contestant(_adam, tuned=True),
    "bare": Contestant(_ours),
    "closure": Contestant(_ours, closure=True),
    "bare_two_thirds": Contestant(_ours, time=2 / 3),
    "schedule_free": Contestant(_schedule_free, scheduled=False),
    "prodigy": Contestant(_prodigy),
    "muon": Contestant(_muon, tuned=True),
    "adam_constant": Contestant(_adam, tuned=True, scheduled=False),
    "bare_constant": Contestant(_ours, scheduled=False),
    "adamw": Contestant(_adamw, tuned=True),
    "bare_decayed": Contestant(_ours_decayed),
}
