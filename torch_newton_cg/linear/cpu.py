"""CPU features that decide which kernel to use. Choosing by timing would not be reproducible."""

from __future__ import annotations

import functools
from collections.abc import Mapping

import torch


@functools.cache
def _capabilities() -> Mapping[str, object]:
    """Empty in an older torch, or without oneDNN, which provides the kernels that use them."""
    known = torch.backends.mkldnn.is_available() and hasattr(torch.cpu, "get_capabilities")
    return torch.cpu.get_capabilities() if known else {}


def has_bfloat16_units() -> bool:
    return bool(_capabilities().get("avx512_bf16"))


def blas_leaves_units_idle() -> bool:
    """MKL does not use AVX-512 on AMD's CPUs, and oneDNN does."""
    return bool(_capabilities().get("avx512_f")) and "AMD" in str(_capabilities().get("cpu_name"))
