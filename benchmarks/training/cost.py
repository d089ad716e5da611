"""What the batch step itself costs.

python -m benchmarks.training.cost [sizes tensors sparse logging device]
"""

from __future__ import annotations

import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path

import torch
from torch import nn
from torch.optim import Optimizer
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from torch_newton_cg import NewtonCG, TensorBoardHook

from ..command import run_chosen, timed
from .contestants import CONTESTANTS
from .loop import Training
from .tasks import networks

SIZES = {"1M": (128, 5), "10M": (384, 6), "100M": (768, 14)}  # A transformer's width and depth.
# A run's first steps measure the rate and improve the bases more often than its later ones.
EARLY, LATE = range(20, 40), range(140, 200)


def _transformer(width: int, depth: int) -> list[nn.Parameter]:
    layers = (nn.TransformerEncoderLayer(width, 4, 4 * width) for _ in range(depth))
    return _with_gradients(list(nn.Sequential(*layers).parameters()))


def _with_gradients(parameters: list[nn.Parameter]) -> list[nn.Parameter]:
    for p in parameters:
        p.grad = torch.randn_like(p)
    return parameters


def _state_bytes(optimizer: Optimizer) -> int:
    values = [value for state in optimizer.state.values() for value in state.values()]
    return sum(value.nbytes for value in values if torch.is_tensor(value))


def _race(label: str, peer: Optimizer, ours: Optimizer, before: Callable = lambda: None) -> None:
    """The two take turns, so that a change in the machine's speed meets both."""
    seconds = []
    for _ in range(LATE.stop):
        before()
        seconds.append([timed(peer.step), timed(ours.step)])
    line = f"  {label}: state {_state_bytes(ours) / _state_bytes(peer):.2f}"
    for name, steps in (("early", EARLY), ("late", LATE)):
        theirs, own = torch.tensor(seconds)[steps.start : steps.stop].mean(0)
        line += f"; {name} {own / theirs:.2f} ({1e3 * own:.2f} ms, {1e3 * theirs:.2f} ms)"
    print(line, flush=True)


def _race_adam(label: str, parameters: list[nn.Parameter], **options: Callable) -> None:
    _race(label, torch.optim.Adam(parameters, fused=True), NewtonCG(parameters), **options)


def sizes(data_dir: Path) -> None:
    """A bare step alone and its state, in fused Adam's."""
    for label, shape in SIZES.items():
        _race_adam(label, _transformer(*shape))


def tensors(data_dir: Path) -> None:
    """The same on 1,000 matrices of 16 x 16 and their biases, if all or half have a gradient."""
    layers = nn.ModuleList(nn.Linear(16, 16) for _ in range(1000))
    parameters = _with_gradients(list(layers.parameters()))
    _race_adam("all", parameters)

    def draw() -> None:
        for layer, is_used in zip(layers, torch.rand(len(layers)) < 0.5, strict=True):
            for p in layer.parameters():
                p.grad = torch.randn_like(p) if is_used else None

    _race_adam("a random half", parameters, before=draw)


def sparse(data_dir: Path) -> None:
    """The same on 512 rows of a table of 1,000,000 x 16, in SparseAdam's."""
    table = nn.Embedding(1_000_000, 16, sparse=True)

    def draw() -> None:
        table.zero_grad()
        table(torch.randint(1_000_000, (512,))).square().mean().backward()

    _race("table", torch.optim.SparseAdam([table.weight]), NewtonCG([table.weight]), draw)


class Traffic(TorchDispatchMode):
    """Counts the operations on a device, and the bytes that they read and write."""

    def __init__(self) -> None:
        super().__init__()
        self.kernels = self.bytes = 0

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        result, name = func(*args, **kwargs or {}), func.overloadpacket.__name__
        read = args[1:] if name.endswith("copy_") else args
        written = args[0] if result is None or name.endswith("_") else result
        leaves = [t for t in tree_leaves((read, written)) if torch.is_tensor(t) and not t.is_cpu]
        if leaves and not (func.is_view or "empty" in name or name == "_unsafe_view"):
            self.kernels += self._launches(name, args)
            self.bytes += sum(t.nbytes for t in leaves)
        return result

    @staticmethod
    def _launches(name: str, args: tuple) -> int:
        """CUDA takes lists in one kernel only if their tensors are dense."""
        lists = [a for a in args if isinstance(a, list) and torch.is_tensor(a[0])]
        is_slow = "foreach" in name and not all(t.is_contiguous() for a in lists for t in a)
        return len(lists[0]) if is_slow else 1


def device(data_dir: Path) -> None:
    """A late step's kernels and passes over the weights' memory, on the tests' stand-in device."""
    from tests.devices.stand_in import DEVICE

    for name, kind in (("Adam", partial(torch.optim.Adam, foreach=True)), ("NewtonCG", NewtonCG)):
        parameters = [nn.Parameter(p.detach().to(DEVICE)) for p in _transformer(256, 3)]
        optimizer = kind(_with_gradients(parameters))
        for _ in range(LATE.start):
            optimizer.step()
        with Traffic() as traffic:
            for _ in LATE:
                optimizer.step()
        passes = traffic.bytes / sum(p.nbytes for p in parameters) / len(LATE)
        print(f"  {name}: {traffic.kernels / len(LATE):.0f} kernels, {passes:.0f} passes")


def logging(data_dir: Path) -> None:
    """The share of the mlp task's time that TensorBoardHook takes."""
    torch.set_num_threads(1)
    run, spent = Training(networks.mlp(data_dir), CONTESTANTS["closure"], 1.0, seed=0), []
    with tempfile.TemporaryDirectory() as folder:
        hook = TensorBoardHook(folder)
        run.optimizers[0][0].register_report_hook(lambda r: spent.append(timed(lambda: hook(r))))
        run.run_steps(0.5)
        hook.close()
    print(f"  {sum(spent[1:]) / run.seconds:.2%}, after {spent[0]:.1f} s to import TensorBoard")


if __name__ == "__main__":
    run_chosen(sizes, tensors, sparse, logging, device)
