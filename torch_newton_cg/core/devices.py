"""What differs between devices: float64, the precision of products, and random generators."""

from __future__ import annotations

import torch
from torch import Tensor

CPU = torch.device("cpu")
TF32_EPS = 2.0**-10


def wide_device(tensor: Tensor) -> torch.device:
    """The tensor's device, or the CPU if that device has no float64."""
    return CPU if tensor.is_mps else tensor.device


def widened(tensor: Tensor) -> Tensor:
    return tensor.to(wide_device(tensor)).double()


def converted(tensor: Tensor, like: Tensor) -> Tensor:
    """`tensor.to(like)`, with float64 only ever on the side that asks for it."""
    if like.dtype == torch.float64:
        return tensor.to(like.device).double()
    return tensor.to(like.dtype).to(like.device)


def product_eps(like: Tensor) -> float:
    """The precision of a matrix product's factors, which torch's settings may lower for speed."""
    backend = torch.backends.mkldnn if like.is_cpu else torch.backends.cuda
    setting = backend.matmul.fp32_precision if like.dtype == torch.float32 else None
    lowered = {"tf32": TF32_EPS, "bf16": torch.finfo(torch.bfloat16).eps}
    return lowered.get(str(setting), torch.finfo(like.dtype).eps)


class RandomState:
    """torch's global generators for the CPU and for one device, as they are now."""

    def __init__(self, device: torch.device) -> None:
        self.device = device
        self.module = None if device.type == "cpu" else torch.get_device_module(device)
        self.on_cpu = torch.get_rng_state()
        self.on_device = self.module.get_rng_state(device) if self.module else None

    def restore(self) -> None:
        """Unchanged generators are left alone, since other threads may be about to draw."""
        if self.has_advanced():
            torch.set_rng_state(self.on_cpu)
            if self.module:
                self.module.set_rng_state(self.on_device, self.device)

    def has_advanced(self) -> bool:
        now = RandomState(self.device)
        pairs = (self.on_cpu, now.on_cpu), (self.on_device, now.on_device)
        return any(a is not None and b is not None and not torch.equal(a, b) for a, b in pairs)
