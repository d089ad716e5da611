"""A TensorBoard event file that is written in the caller's thread.

`SummaryWriter` writes from a thread of its own. A killed process loses what that thread still
holds, and once a full disk has ended the thread, the caller can wait for it forever.
"""

from __future__ import annotations

import os
import time
from pathlib import Path
from typing import Any


class EventFile:
    """The part of `SummaryWriter` that `TensorBoardHook` uses.

    TensorBoard drops the events of earlier files in the folder from `first_step` on, so a resumed
    run shows no step twice. With None it drops nothing.
    """

    def __init__(self, folder: str, first_step: int | None) -> None:
        from tensorboard.compat.proto.event_pb2 import SessionLog
        from tensorboard.summary.writer.record_writer import RecordWriter

        Path(folder).mkdir(parents=True, exist_ok=True)
        name = f"events.out.tfevents.{time.time():.6f}.{os.getpid()}"
        self.records = RecordWriter((Path(folder) / name).open("xb"))
        self._add(file_version="brain.Event:2")
        if first_step is not None:
            self._add(step=first_step, session_log=SessionLog(status=SessionLog.START))

    def add_scalar(self, tag: str, value: float, step: int) -> None:
        from torch.utils.tensorboard.summary import scalar

        self._add(step=step, summary=scalar(tag, value))

    def add_text(self, tag: str, content: str, step: int) -> None:
        from torch.utils.tensorboard.summary import text

        self._add(step=step, summary=text(tag, content))

    def add_summary(self, summary: Any, step: int) -> None:
        self._add(step=step, summary=summary)

    def flush(self) -> None:
        self.records.flush()

    def close(self) -> None:
        self.records.close()

    def _add(self, **content: Any) -> None:
        from tensorboard.compat.proto.event_pb2 import Event

        self.records.write(Event(wall_time=time.time(), **content).SerializeToString())
