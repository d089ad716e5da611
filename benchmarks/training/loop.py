"""Training runs, and a race of several of them in equal CPU time."""

from __future__ import annotations

import functools
import math
import time

import torch
from torch import nn

from .contestants import WARM_UP, Contestant
from .task import Judge, Task

# The contestants take turns, so that a change in the machine's speed meets all of them alike.
TURNS = 20


class Training:
    """One model with its optimizers, its batches and its own random state."""

    def __init__(self, task: Task, contestant: Contestant, rate: float, seed: int) -> None:
        torch.manual_seed(seed)
        self.task, self.contestant, self.model = task, contestant, task.model()
        self.players = [self.model] if task.players == 1 else list(self.model)
        steps = task.steps // task.players
        self.optimizers = [contestant.make(player, rate, steps) for player in self.players]
        groups = [group for own in self.optimizers for o in own for group in o.param_groups]
        is_scheduled = task.scheduled and contestant.scheduled
        self.peaks = [(group, group["lr"]) for group in groups if is_scheduled]
        self.batches = task.batches(self.model, torch.Generator().manual_seed(seed))
        self.random_state, self.seconds, self.steps = torch.get_rng_state(), 0.0, 0

    def step(self, share: float) -> None:
        """`share` is how much of the run is over. Drawing the batch is not timed."""
        for group, peak in self.peaks:
            group["lr"] = peak * min(share / WARM_UP, (1 - share) / (1 - WARM_UP))
        torch.set_rng_state(self.random_state)
        turn = self.steps % self.task.players
        backward = functools.partial(self._backward, self.players[turn], next(self.batches))
        start = time.process_time()
        if self.contestant.closure:
            self.optimizers[turn][0].step(backward)
        else:
            backward()
            for optimizer in self.optimizers[turn]:
                optimizer.step()
        if self.task.after_step:
            with torch.no_grad():
                self.task.after_step(self.model)
        self.seconds, self.steps = self.seconds + time.process_time() - start, self.steps + 1
        self.random_state = torch.get_rng_state()

    def run_steps(self, share: float = 1.0) -> Training:
        """Go on until this share of the task's steps is done."""
        while self.steps < share * self.task.steps:
            self.step((self.steps + 0.5) / self.task.steps)
        return self

    def run_for(self, seconds: float) -> Training:
        while self.seconds < seconds:
            self.step(self.seconds / seconds)
        return self

    @torch.no_grad()
    def judged(self, judge: Judge | None = None) -> float:
        """By default the task's own judge. Schedule-Free is judged at its averaged weights."""
        averaging = [o for own in self.optimizers for o in own if hasattr(o, "eval")]
        for item in (self.model, *averaging):
            item.eval()
        torch.manual_seed(0)  # Some judges draw noise.
        value = (judge or self.task.judge)(self.model)
        for item in (self.model, *averaging):
            item.train()
        return math.inf if math.isnan(value) else value

    def _backward(self, player: nn.Module, batch: tuple) -> torch.Tensor:
        player.zero_grad()
        loss = self.task.loss(self.model, *batch)
        loss.backward()
        if self.task.clip:
            nn.utils.clip_grad_norm_(player.parameters(), self.task.clip)
        return loss


def race(pacer: Training, others: list[Training]) -> None:
    """The pacer takes the task's steps. Each of the others gets its share of the pacer's time."""
    for turn in range(TURNS):
        begin, end = pacer.seconds, pacer.run_steps((turn + 1) / TURNS).seconds
        for other in others:
            while (now := other.seconds / other.contestant.time) < end:
                other.step((turn + max(now - begin, 0) / (end - begin)) / TURNS)
