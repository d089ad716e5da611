"""Reinforcement learning, where the model makes its own data."""

from __future__ import annotations

import copy
from collections.abc import Iterator
from pathlib import Path

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from ..task import Measure, Rows, Task
from . import models

DISCOUNT = 0.98


def _start(count: int) -> Tensor:
    """Each row is a cart's position, its pole's angle, and their two speeds."""
    return 0.1 * torch.rand(count, 4) - 0.05


def _push(carts: Tensor, right: Tensor) -> tuple[Tensor, Tensor]:
    """Barto, Sutton and Anderson's cart and pole, 20 ms later, and which carts have failed."""
    angle, spin = carts[:, 1], carts[:, 3]
    thrust = (20 * right - 10 + 0.05 * spin**2 * angle.sin()) / 1.1
    turning = (9.8 * angle.sin() - thrust * angle.cos()) / (2 / 3 - angle.cos() ** 2 / 22)
    changes = carts[:, 2], spin, thrust - turning * angle.cos() / 22, turning
    carts = carts + 0.02 * torch.stack(changes, dim=1)
    return carts, (carts[:, 0].abs() > 2.4) | (carts[:, 1].abs() > 0.21)


def _restarted(carts: Tensor, failed: Tensor) -> Tensor:
    ends = failed | (torch.rand(len(carts)) < 1 / 300)
    return torch.where(ends[:, None], _start(len(carts)), carts)


def _sampled(logits: Tensor) -> Tensor:
    return torch.multinomial(logits.softmax(1), 1)[:, 0]


def _balance_missed(model: nn.Module) -> float:
    carts, alive, total = _start(64), torch.ones(64), 0.0
    for _ in range(400):
        carts, failed = _push(carts, _sampled(model["policy"](carts)))
        alive *= ~failed
        carts[failed] = 0
        total += alive.mean().item()
    return 100 - total / 4


@torch.no_grad()
def _rollout(model: nn.Module, carts: Tensor) -> tuple[Rows, Tensor]:
    """64 moves of each cart with their generalised advantages, and where the carts end."""
    moves = []
    for _ in range(64):
        actions = _sampled(model["policy"](carts))
        after, failed = _push(carts, actions)
        moves.append((carts, actions, after, failed, carts := _restarted(after, failed)))
    states, actions, after, failed, following = map(torch.stack, zip(*moves, strict=True))
    values, goes_on = model["value"](states)[..., 0], (after == following).all(2)
    advantages = 1 + DISCOUNT * ~failed * model["value"](after)[..., 0] - values
    for time in reversed(range(63)):
        advantages[time] += 0.9 * DISCOUNT * goes_on[time] * advantages[time + 1]
    rows = [t.flatten(0, 1) for t in (states, actions, advantages, advantages + values)]
    return (*rows, F.cross_entropy(model["policy"](rows[0]), rows[1], reduction="none")), carts


def ppo(data_dir: Path) -> Task:
    def model() -> nn.Module:
        policy, value = (models.dense(4, 64, 64, n, activation=nn.Tanh) for n in (2, 1))
        nn.init.normal_(policy[-1].weight, std=1e-3)
        return nn.ModuleDict({"policy": policy, "value": value})

    def batches(model: nn.Module, generator: torch.Generator) -> Iterator[Rows]:
        carts = _start(16)
        while True:
            rows, carts = _rollout(model, carts)
            for _ in range(4):
                for chosen in torch.randperm(1024, generator=generator).split(256):
                    yield tuple(tensor[chosen] for tensor in rows)

    def loss(model: nn.Module, *rows: Tensor) -> Tensor:
        states, actions, advantages, returns, old_surprise = rows
        surprise = F.cross_entropy(model["policy"](states), actions, reduction="none")
        ratio, gain = (old_surprise - surprise).exp(), F.layer_norm(advantages, advantages.shape)
        reward = torch.minimum(ratio * gain, ratio.clamp(0.8, 1.2) * gain).mean()
        return 0.25 * F.mse_loss(model["value"](states)[:, 0], returns) - reward

    return Task(model, loss, batches, _balance_missed, 480, 1e-2, Measure.POINTS, clip=0.5)


MOVES = torch.tensor([[0.1, 0], [-0.1, 0], [0, 0.1], [0, -0.1]])


def _walk(places: Tensor, actions: Tensor) -> tuple[Tensor, Tensor]:
    """A noisy move in a square with a pond in the middle. The reward is for nearing a corner."""
    places = (places + MOVES[actions] + 0.02 * torch.randn_like(places)).clamp(-1, 1)
    nearness = (-4 * (places - 0.7).square().sum(1)).exp()
    return places, nearness - (places.norm(dim=1) < 0.4).float()


def dqn(data_dir: Path) -> Task:
    """Q-learning from a replay buffer, against a copy of the model that is renewed now and then."""

    def batches(model: nn.Module, generator: torch.Generator) -> Iterator[Rows]:
        replay = []
        while True:
            target, places = copy.deepcopy(model).requires_grad_(False), 2 * torch.rand(256, 2) - 1
            explores = torch.rand(256) < 0.5
            actions = torch.randint(4, (256,)).where(explores, target(places).argmax(1))
            replay.append((places, actions, *_walk(places, actions)))
            places, actions, after, rewards = map(torch.cat, zip(*replay, strict=True))
            for chosen in torch.randint(len(places), (40, 64), generator=generator):
                returns = rewards[chosen] + 0.9 * target(after[chosen]).amax(1)
                yield places[chosen], actions[chosen], returns

    def loss(model: nn.Module, places: Tensor, actions: Tensor, returns: Tensor) -> Tensor:
        return F.smooth_l1_loss(model(places).gather(1, actions[:, None])[:, 0], returns)

    def reward_missed(model: nn.Module) -> float:
        places, total = 2 * torch.rand(512, 2) - 1, 0.0
        for _ in range(50):
            places, rewards = _walk(places, model(places).argmax(1))
            total += rewards.mean().item()
        return 100 - 2 * total

    model = lambda: models.dense(2, 64, 64, 4)  # noqa: E731
    return Task(model, loss, batches, reward_missed, 1600, 3e-3, Measure.POINTS, scheduled=False)
