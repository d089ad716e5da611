"""The optimizers in a race. Each is made from a model, a rate and the number of steps."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from unittest import mock

import torch
from torch import nn
from torch.optim import Optimizer

from torch_newton_cg import NewtonCG

WARM_UP = 0.05  # As a share of the run.


@dataclass(frozen=True)
class Contestant:
    make: Callable[[nn.Module, float, int], list[Optimizer]]
    # A number, "tuned" for its own best rate, or the name of the contestant whose best it takes.
    rate: float | str = 1.0
    is_peer: bool = True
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


def _plain(kind: type[Optimizer], **options: object) -> Callable[..., list[Optimizer]]:
    return lambda model, rate, _: [kind(_trained(model), rate, **options)]


def _schedule_free(model: nn.Module, rate: float, steps: int) -> list[Optimizer]:
    from schedulefree import AdamWScheduleFree

    optimizer = AdamWScheduleFree(_trained(model), rate, warmup_steps=round(WARM_UP * steps))
    optimizer.train()
    return [optimizer]


def _prodigy(model: nn.Module, rate: float, _: int) -> list[Optimizer]:
    from prodigyopt import Prodigy

    return [Prodigy(_trained(model), rate)]


def _soap(model: nn.Module, rate: float, _: int) -> list[Optimizer]:
    """With the SOAP paper's 10 steps between two bases, and like Adam with no weight decay."""
    import heavyball

    heavyball.utils.compile_mode = None  # Compiling would take longer than the runs.
    options = {"weight_decay": 0.0, "precondition_frequency": 10, "max_precond_dim": 1024}
    return [heavyball.SOAP(_trained(model), rate, **options)]


def _muon(model: nn.Module, rate: float, _: int) -> list[Optimizer]:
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


def _ours(
    rate: float | str = 1.0, kind: type[Optimizer] = NewtonCG, **options: object
) -> Contestant:
    return Contestant(_plain(kind), rate, is_peer=False, **options)


_adam = _plain(torch.optim.Adam, fused=True)
CONTESTANTS = {
    "adam": Contestant(_adam, "tuned"),
    "bare": _ours(),
    "closure": _ours(closure=True),
    "adams_lr": _ours("adam"),
    "adam_untuned": Contestant(_adam, 1e-3),
    "untuned_lr": _ours(1e-3),
    "soap": Contestant(_soap, "tuned"),
    "schedule_free": Contestant(_schedule_free, 2.5e-3, scheduled=False),
    "prodigy": Contestant(_prodigy),
    "muon": Contestant(_muon, "tuned"),
    "bare_60": _ours(time=0.6),
    "bare_35": _ours(time=0.35),
    "adam_constant": Contestant(_adam, "tuned", scheduled=False),
    "bare_constant": _ours(scheduled=False),
    "adamw": Contestant(_plain(torch.optim.AdamW, fused=True), "tuned"),
    "bare_decayed": Contestant(
        _plain(NewtonCG, weight_decay=0.01, decoupled_weight_decay=True), is_peer=False
    ),
}
