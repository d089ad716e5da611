"""What a checkpoint of `fit` holds, and how a run is picked up from it."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import torch

from .checkpoint import Checkpoint
from .groups import read_groups
from .method.report import Status, StepReport
from .objectives import opened
from .optimizer import NewtonCG
from .problem import FiniteSum
from .state import decode, encode


@dataclass
class Resumable:
    """Rank 0 reads and writes the file, so the ranks need no shared disk."""

    checkpoint: Checkpoint
    problem: FiniteSum
    optimizer: NewtonCG
    history: list[StepReport]

    def __post_init__(self) -> None:
        self.ranks = self.problem._task.shard.ranks
        decays, _ = read_groups(self.optimizer.param_groups)
        state = self.optimizer._state
        with opened(self.problem, list(decays), state.history, "auto", noisy=False) as objective:
            fingerprint = objective.oracle.fingerprint
        self.identity = {
            "model": repr(
                [(name, tuple(t.shape), t.dtype) for name, t in self.problem._trained().items()]
            ),
            "data or loss": fingerprint,
            "weight_decay": repr(list(decays.values())),
        }

    def save(self) -> None:
        random_states = self.ranks.gather(torch.get_rng_state())
        if self.ranks.rank == 0:
            self.checkpoint.save(
                {
                    "identity": self.identity,
                    "model": {
                        name: tensor.detach() for name, tensor in self.problem._trained().items()
                    },
                    "optimizer": self.optimizer.state_dict(),
                    "history": encode(self.history),
                    "random_states": random_states,
                }
            )

    def resume(self) -> None:
        with self.ranks.together():
            saved = self._checked() if self.ranks.rank == 0 else None
        saved = self.ranks.gather(saved)[0]
        if saved is None:
            return
        tol = self.optimizer._state.tol
        self.optimizer.load_state_dict(saved["optimizer"])
        state = self.optimizer._state
        if tol != state.tol:  # The call decides how far to go, not the file.
            memory = replace(state.memory, status=Status.RUNNING, idle=0)
            self.optimizer._state = replace(state, tol=tol, memory=memory)
        with torch.no_grad():
            for name, tensor in self.problem._trained().items():
                tensor.copy_(saved["model"][name])
        self.history[:] = decode(saved["history"], torch.device("cpu"))
        if not self.problem.tuned:  # Dropout goes on with the masks that it would have drawn.
            torch.set_rng_state(saved["random_states"][self.ranks.rank])

    def _checked(self) -> dict[str, Any] | None:
        saved = self.checkpoint.load()
        for name, value in self.identity.items():
            if saved and saved["identity"][name] != value:
                raise self.checkpoint.refusal(f"is from another problem: its {name} differs")
        return saved
