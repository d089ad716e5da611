"""What a checkpoint of `fit` holds, and how a run is picked up from it."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

from ..autograd.chunks import Chunks
from ..core.devices import CPU, RandomState
from ..core.records import decode
from ..optimizer.groups import read_groups
from ..optimizer.newton_cg import resume
from ..optimizer.problem import task_of
from ..optimizer.wrappers import COMPILED
from . import history_table, identity
from .checkpoint import Checkpoint
from .run import Run
from .validation.stopping import Stopping


class Resumable:
    """Rank 0 reads and writes the file, so the ranks need no shared disk."""

    def __init__(self, checkpoint: Checkpoint, run: Run, stopping: Stopping) -> None:
        self.checkpoint, self.run, self.stopping = checkpoint, run, stopping
        self.device = run.parameters.tensors[0].device
        self.fingerprint = run.fingerprint()
        self.identity = {"weight_decay": run.penalty_text(), "data or loss": identity.digest(run)}
        self.probe: dict[str, Any] | None = None  # The first saved model, and its losses.
        self.reports: Tensor | None = None
        # A buffer that training leaves alone is part of the problem, and is not saved.
        self.constants = {name: b.detach().clone() for name, b in self._buffers().items()}

    def save(self) -> None:
        run, state = self.run, RandomState(self.device)
        for name, buffer in self._buffers().items():
            if name in self.constants and not _equal(buffer, self.constants[name]):
                del self.constants[name]
        model = {name: t for name, t in self._tensors().items() if name not in self.constants}
        if self.probe is None:
            first = {name: tensor.clone() for name, tensor in model.items()}
            self.probe = {"model": first, "losses": identity.losses(run), "on": self.device.type}
        random_states = run.ranks.gather((state.on_cpu, state.on_device))
        if run.ranks.rank == 0:
            self.reports = history_table.extended(self.reports, run.history)
            content = {
                "identity": self.identity,
                "probe": self.probe,
                "model": model,
                "optimizer": run.optimizer.state_dict(),
                "history": self.reports,
                "tuned": run.problem.tuned,
                "device": self.device.type,
                "random_states": [states[0] for states in random_states],
                "device_random_states": [states[1] for states in random_states],
            }
            if best := self.stopping.best:
                content["best"] = {"place": best.place, "model": self._saved_form(best.model)}
            self.checkpoint.save(content)

    def resume(self) -> None:
        run, ranks = self.run, self.run.ranks
        with ranks.together():
            saved = self.checkpoint.load() if ranks.rank == 0 else None
        if (saved := ranks.gather(saved)[0]) is None:
            return
        model = _plain(saved["model"])
        if difference := self._difference(saved, model):
            raise self.checkpoint.refusal(f"is from another problem: its {difference} differs")
        is_same_path = saved.get("tuned") == run.problem.tuned
        resume(run.optimizer, saved["optimizer"], self.fingerprint if is_same_path else None)
        self._write(model)
        history, self.probe = saved["history"], saved.get("probe")
        is_table = isinstance(history, Tensor)  # Formats 1 and 2 have a list of records.
        run.history = history_table.reports_in(history) if is_table else decode(history, CPU)
        self.constants = {name: b for name, b in self.constants.items() if name not in model}
        if best := saved.get("best"):
            with self._holding(best["model"]):
                self.stopping.resume(best["place"])
        if not run.problem.tuned:  # Dropout then draws the same masks as an uninterrupted run.
            state = RandomState(self.device)
            state.on_cpu = saved["random_states"][ranks.rank]
            if saved.get("device") == self.device.type:
                state.on_device = saved["device_random_states"][ranks.rank]
            state.restore()

    def _saved_form(self, values: dict[str, Tensor]) -> dict[str, Tensor]:
        """From the names of `Run.trained` to those without any wrapper, less the constants."""
        given, inner = (
            {id(t): name for name, t in (*m.named_parameters(), *m.named_buffers())}
            for m in (self.run.given, self.run.model)
        )
        named = _plain({inner[key]: values[name] for key, name in given.items() if name in values})
        return {name: tensor for name, tensor in named.items() if name not in self.constants}

    def _difference(self, saved: dict[str, Any], model: dict[str, Tensor]) -> str | None:
        own, probe = self._tensors(), saved.get("probe")
        shapes = [{name: (t.shape, t.dtype) for name, t in side.items()} for side in (model, own)]
        if (
            own.keys() - self._buffers().keys() - model.keys()
            or shapes[0].items() - shapes[1].items()
        ):
            return "model"
        if saved["identity"]["weight_decay"] != self.identity["weight_decay"]:
            return "l1, its bounds, its toward or its weight_decay"
        if probe is None:
            is_same = self._matches_format_1(saved, model)
        elif is_same := saved["identity"] == self.identity:
            with self._holding(model | probe["model"]):
                losses = identity.losses(self.run)
            is_same = identity.agree(probe["losses"], losses, probe["on"] == self.device.type)
        return None if is_same else "data or loss"

    def _matches_format_1(self, saved: dict[str, Any], model: dict[str, Tensor]) -> bool:
        """By its fingerprint on either path, or else by the last loss that it has recorded."""
        run, fingerprint = self.run, saved["identity"]["data or loss"]
        if fingerprint == self.fingerprint:
            return True
        with self._holding(model):
            x, losses = run.parameters.read(), identity.losses(run)
            task = task_of(run.problem)
            if (
                run.problem.tuned
                and fingerprint == Chunks(task, run.parameters.tensors).fingerprint
            ):
                return True
        decay = run.parameters.spread(read_groups(run.optimizer.param_groups).values())
        total = None if losses is None else [losses[0] + float(decay @ x.square()) / 2]
        return identity.agree([saved["history"][-1]["loss"]], total, same_device=True)

    @contextlib.contextmanager
    def _holding(self, values: dict[str, Tensor]) -> Iterator[None]:
        before = {name: tensor.clone() for name, tensor in self._tensors().items()}
        try:
            self._write(values)
            yield
        finally:
            self._write({name: before[name] for name in values})

    def _write(self, values: dict[str, Tensor]) -> None:
        tensors = self._tensors()
        for name, value in values.items():
            tensors[name].copy_(value)

    def _tensors(self) -> dict[str, Tensor]:
        named = self.run.model.named_parameters()
        return _plain({name: p.detach() for name, p in named if p.requires_grad}) | self._buffers()

    def _buffers(self) -> dict[str, Tensor]:
        return _plain({name: buffer.detach() for name, buffer in self.run.model.named_buffers()})


def _plain(named: dict[str, Tensor]) -> dict[str, Tensor]:
    """The same names, whether or not the model is compiled."""
    return {name.replace(f"{COMPILED}.", ""): tensor for name, tensor in named.items()}


def _equal(a: Tensor, b: Tensor) -> bool:
    return torch.equal(a.to_dense(), b.to_dense())
