"""What a checkpoint of `fit` holds, and how a run is picked up from it."""

from __future__ import annotations

from typing import Any

import torch

from ..core.records import decode, encode
from ..optimizer.groups import read_groups
from .checkpoint import Checkpoint
from .run import Run


class Resumable:
    """Rank 0 reads and writes the file, so the ranks need no shared disk."""

    def __init__(self, checkpoint: Checkpoint, run: Run) -> None:
        self.checkpoint, self.run = checkpoint, run
        fingerprint = run.fingerprint()  # First: it sets `tuned`, which `trained()` reads.
        self.identity = {
            "model": repr([(name, tuple(t.shape), t.dtype) for name, t in run.trained().items()]),
            "data or loss": fingerprint,
            "weight_decay": repr(list(read_groups(run.optimizer.param_groups)[0].values())),
        }

    def save(self) -> None:
        run = self.run
        random_states = run.ranks.gather(torch.get_rng_state())
        if run.ranks.rank == 0:
            self.checkpoint.save(
                {
                    "identity": self.identity,
                    "model": run.trained(),
                    "optimizer": run.optimizer.state_dict(),
                    "history": encode(run.history),
                    "random_states": random_states,
                }
            )

    def resume(self) -> None:
        run, ranks = self.run, self.run.ranks
        with ranks.together():
            saved = self._checked() if ranks.rank == 0 else None
        saved = ranks.gather(saved)[0]
        if saved is None:
            return
        run.restore(
            saved["model"], saved["optimizer"], decode(saved["history"], torch.device("cpu"))
        )
        if not run.problem.tuned:  # Dropout then draws the same masks as an uninterrupted run.
            torch.set_rng_state(saved["random_states"][ranks.rank])

    def _checked(self) -> dict[str, Any] | None:
        saved = self.checkpoint.load()
        for name, value in self.identity.items():
            if saved and saved["identity"][name] != value:
                raise self.checkpoint.refusal(f"is from another problem: its {name} differs")
        return saved
