"""Loads the C code, and chooses its instruction set."""

from __future__ import annotations

import importlib
import os
from typing import Any

import torch
from torch import Tensor

VARIANTS = ("portable", "avx2", "avx512")
SETTING = "TORCH_NEWTON_CG_KERNELS"
FLOATS = (torch.float32, torch.float64)


def _load() -> Any:
    try:
        return importlib.import_module(f"{__package__}.compiled")
    except ImportError:  # It was installed without a compiler.
        return None


compiled = _load()
#: What this machine can run, from the slowest to the fastest.
AVAILABLE = ("torch", *VARIANTS[: compiled.VARIANTS if compiled else 0])


def _chosen() -> str:
    """Without torch's threads, the kernels beat torch only on a few cores."""
    fastest = (
        AVAILABLE[-1]
        if compiled and (compiled.HAS_THREADS or torch.get_num_threads() <= 2)
        else "torch"
    )
    name = os.environ.get(SETTING, "").lower() or fastest
    if name not in AVAILABLE:
        raise ValueError(f"{SETTING} is {name!r}, but this installation can run only {AVAILABLE}.")
    return name


chosen = _chosen()


def takes(tensor: Tensor) -> bool:
    return chosen != "torch" and is_plain(tensor) and tensor.dtype in FLOATS


def is_plain(tensor: Tensor) -> bool:
    return type(tensor) is Tensor and is_readable(tensor)


def is_readable(tensor: Tensor) -> bool:
    """Whether its memory holds its values. The user's targets may be of such a subclass."""
    is_wrapper = type(tensor).__torch_dispatch__ is not Tensor.__torch_dispatch__
    return tensor.is_cpu and not (is_wrapper or tensor.is_neg() or tensor.is_sparse_csr)


def variant() -> int:
    """The C code's number for the chosen instruction set."""
    return VARIANTS.index(chosen)
