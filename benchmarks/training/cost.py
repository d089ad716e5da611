"""What the batch step itself costs.

python -m benchmarks.training.cost sizes logging
"""

from __future__ import annotations

import multiprocessing
import resource
import statistics
import tempfile
from pathlib import Path

import torch
from torch import nn

from torch_newton_cg import NewtonCG, TensorBoardHook

from ..command import run_chosen, timed
from .contestants import CONTESTANTS
from .loop import Training
from .tasks import networks

SIZES = {"1M": (128, 5), "10M": (384, 6), "100M": (768, 14)}  # A transformer's width and depth.
WARM_STEPS, TIMED_STEPS = 20, 20


def _measure(name: str, width: int, depth: int) -> tuple[float, float, float]:
    """The seconds of a step, and the state and the process's added peak in parameter sizes."""
    layers = (nn.TransformerEncoderLayer(width, 4, 4 * width) for _ in range(depth))
    parameters = list(nn.Sequential(*layers).parameters())
    for p in parameters:
        p.grad = torch.randn_like(p)
    size = sum(p.nbytes for p in parameters)
    optimizer = torch.optim.Adam(parameters, fused=True) if name == "Adam" else NewtonCG(parameters)
    before = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    for _ in range(WARM_STEPS):
        optimizer.step()
    seconds = statistics.mean(timed(optimizer.step) for _ in range(TIMED_STEPS))
    peak = 1024 * (resource.getrusage(resource.RUSAGE_SELF).ru_maxrss - before)
    values = [value for state in optimizer.state.values() for value in state.values()]
    return seconds, sum(v.nbytes for v in values if torch.is_tensor(v)) / size, peak / size


def sizes(data_dir: Path) -> None:
    """A bare step alone, each in a fresh process. Memory is in multiples of the parameters."""
    for label, shape in SIZES.items():
        for name in ("Adam", "NewtonCG"):
            with multiprocessing.get_context("spawn").Pool(1) as pool:
                seconds, state, peak = pool.apply(_measure, (name, *shape))
            print(f"  {label} {name}: {1e3 * seconds:.1f} ms, state {state:.2f}, peak {peak:.2f}")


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
    run_chosen(sizes, logging)
