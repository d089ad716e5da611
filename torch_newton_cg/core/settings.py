"""Global settings that a step changes for a while, safely when several threads take steps.

torch's and Python's own context managers each restore what they found. With two threads that may be
the other's temporary value. Here the first to enter sets it, and the last to leave restores it.
"""

from __future__ import annotations

import contextlib
import functools
import os
import re
import threading
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch.nn.attention import SDPBackend, sdpa_kernel


class _Shared:
    def __init__(self, setting: Callable[[], Any]) -> None:
        self.setting, self.lock = setting, threading.Lock()
        self.users, self.stack = 0, contextlib.ExitStack()

    def __enter__(self) -> None:
        with self.lock:
            if not self.users:
                self.stack.enter_context(self.setting())
            self.users += 1

    def __exit__(self, *_: object) -> None:
        with self.lock:
            self.users -= 1
            if not self.users:
                self.stack.close()


# Neither fused attention nor compiled code has a second derivative.
PLAIN_ATTENTION = _Shared(lambda: sdpa_kernel(SDPBackend.MATH))
UNCOMPILED = _Shared(lambda: torch.compiler.set_stance("force_eager"))


@contextlib.contextmanager
def ignoring(message: str) -> Iterator[None]:
    """Hide the UserWarnings that match. Only this filter is added, and only it is removed."""
    ignored = ("ignore", re.compile(message), UserWarning, None, 0)
    filters: Any = warnings.filters
    filters.insert(0, ignored)
    try:
        yield
    finally:
        with contextlib.suppress(ValueError):
            filters.remove(ignored)


@functools.cache
def guard_forks() -> None:
    """Once torch has used its threads, a forked child that asks for them would hang."""
    if hasattr(os, "register_at_fork"):
        os.register_at_fork(after_in_child=lambda: torch.set_num_threads(1))


def outside_inference_mode() -> contextlib.AbstractContextManager[Any]:
    """Under `inference_mode` autograd records nothing, even with `enable_grad`."""
    is_on = torch.is_inference_mode_enabled()
    return torch.inference_mode(False) if is_on else contextlib.nullcontext()
