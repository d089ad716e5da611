"""Training runs, and a race of several of them in equal CPU time."""

from __future__ import annotations

import functools
import math
import time

import torch

from .contestants import Contestant
from .tasks import Task

WARM_UP = 0.05
# The contestants take turns, so that a change in the machine's speed meets all of them alike.
TURNS = 20


class Training:
    """One model with its optimizer, its batches and its own random state."""

    def __init__(self, task: Task, contestant: Contestant, rate: float, seed: int) -> None:
        torch.manual_seed(seed)
        self.task, self.contestant, self.model = task, contestant, task.model()
        self.optimizers = contestant.make(self.model, rate)
        self.peaks = [(group, group["lr"]) for o in self.optimizers for group in o.param_groups]
        self.batches, self.random_state = torch.Generator().manual_seed(seed), torch.get_rng_state()
        self.seconds, self.steps = 0.0, 0

    def step(self, share: float) -> None:
        """`share` is how much of the run is over. Drawing the batch is not timed."""
        for group, peak in self.peaks if self.contestant.scheduled else ():
            group["lr"] = peak * min(share / WARM_UP, (1 - share) / (1 - WARM_UP))
        loss = functools.partial(self.task.loss, self.model, *self.task.batch(self.batches))
        torch.set_rng_state(self.random_state)
        start = time.process_time()
        if self.contestant.closure:
            self.optimizers[0].step(loss)
        else:
            loss().backward()
            for optimizer in self.optimizers:
                optimizer.step()
                optimizer.zero_grad()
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

    def held_out_loss(self) -> float:
        for optimizer in self.optimizers:
            if hasattr(optimizer, "eval"):  # Schedule-Free puts its averaged weights in place.
                optimizer.eval()
        loss = self.task.held_out_loss(self.model)
        return math.inf if math.isnan(loss) else loss


def race(pacer: Training, others: list[Training]) -> None:
    """The pacer takes the task's steps. Each of the others gets its share of the pacer's time."""
    for turn in range(TURNS):
        begin, end = pacer.seconds, pacer.run_steps((turn + 1) / TURNS).seconds
        for other in others:
            while (now := other.seconds / other.contestant.time) < end:
                other.step((turn + max(now - begin, 0) / (end - begin)) / TURNS)
