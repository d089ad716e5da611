"""The file that lets `fit` resume after it was killed."""

from __future__ import annotations

import hashlib
import os
import warnings
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from ..core.checks import local_path

FORMAT, FORMAT_VERSION = "torch_newton_cg checkpoint", 4


class Checkpoint:
    """A file of plain values and tensors, with a digest, since `torch.load` misses corruption."""

    def __init__(self, path: str | os.PathLike[str]) -> None:
        self.path = Path(local_path("checkpoint", path))
        self.warned = False

    def load(self) -> dict[str, Any] | None:
        """The content, or None if there is no file yet. Loading runs no code from the file."""
        if not self.path.exists():
            return None
        try:
            saved = torch.load(self.path, map_location="cpu", weights_only=True)
        except Exception as error:  # What a damaged archive raises depends on where the damage is.
            raise self.refusal(
                f"is damaged or is no checkpoint ({type(error).__name__})"
            ) from error
        if not isinstance(saved, dict) or saved.get("format") != FORMAT:
            raise self.refusal("was not written by fit")
        if isinstance(saved.get("version"), int) and saved["version"] > FORMAT_VERSION:
            raise self.refusal(
                f"has the newer format version {saved['version']}, which needs a newer "
                f"torch_newton_cg; this one reads up to version {FORMAT_VERSION}"
            )
        if saved.get("digest") != _digest(saved.get("content")):
            raise self.refusal("is damaged: its content does not match its digest")
        return saved["content"]

    def save(self, content: dict[str, Any]) -> None:
        """Replace the file atomically. On failure, keep the old file, warn and carry on."""
        saved = {"format": FORMAT, "version": FORMAT_VERSION, "digest": _digest(content)}
        target = Path(os.path.realpath(self.path))  # A link stays a link.
        partial = target.with_name(target.name + ".partial")
        try:
            target.parent.mkdir(parents=True, exist_ok=True)
            try:
                with partial.open("wb") as file:
                    torch.save(saved | {"content": content}, file)
                    file.flush()
                    os.fsync(file.fileno())
                partial.replace(target)
            finally:
                partial.unlink(missing_ok=True)
        except (OSError, RuntimeError) as error:  # torch reports a failed write as a RuntimeError.
            if not self.warned:
                cause = error.__context__ if isinstance(error.__context__, OSError) else error
                warnings.warn(
                    f"The checkpoint {self.path} could not be saved: {cause}. The fit goes on, and "
                    "tries again after each step.",
                    stacklevel=2,
                )
            self.warned = True

    def refusal(self, reason: str) -> ValueError:
        return ValueError(
            f"The checkpoint {self.path} {reason}. It was left as it is. Move it away or choose "
            "another path to start afresh."
        )


def _digest(content: Any) -> str:
    digest = hashlib.sha256()

    def feed(value: Any) -> None:
        if isinstance(value, Tensor):
            digest.update(f"{value.dtype}{tuple(value.shape)}".encode())
            entries = value.detach().cpu().to_dense().reshape(-1).contiguous()
            digest.update(entries.view(torch.uint8).numpy().data if len(entries) else b"")
        elif isinstance(value, dict | list | tuple):
            for item in value.items() if isinstance(value, dict) else value:
                feed(item)
        else:
            digest.update(repr(value).encode())

    feed(content)
    return digest.hexdigest()
