"""Memory, growth with the rows, and several ranks. It reads Linux's /proc.

python -m benchmarks.scale --data-dir data memory growth mapped ranks
"""

from __future__ import annotations

import ctypes
import os
import statistics
import tempfile
import threading
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

import numpy as np
import torch
import torch.distributed as dist

from . import workloads
from .command import run_chosen, timed
from .race import Run, ours, warm_up
from .workloads import Workload

MB = 1e6


def _anonymous_bytes() -> int:
    line = next(x for x in Path("/proc/self/status").read_text().splitlines() if "RssAnon" in x)
    return 1024 * int(line.split()[1])


def _with_peak(work: Callable[[], Run]) -> tuple[Run, int, int]:
    """The run, and the anonymous memory before it and at its peak, sampled every 2 ms."""
    ctypes.CDLL(None).malloc_trim(0)  # Freed memory that the process still held would hide ours.
    samples, done = [_anonymous_bytes()], threading.Event()

    def watch() -> None:
        while not done.wait(0.002):
            samples.append(_anonymous_bytes())

    watcher = threading.Thread(target=watch)
    watcher.start()
    try:
        return work(), samples[0], max(samples)
    finally:
        done.set()
        watcher.join()


def report_memory(workload: Workload) -> Run:
    run, before, peak = _with_peak(lambda: ours(workload, seed=0))
    sizes = {"data": workload.features.nbytes, "fit": peak - before, "process": peak}
    print(f"{tuple(workload.features.shape)}: {run.seconds:.2f} s, objective {run.objective:.7f}")
    print(*(f"  {name} {size / MB:.0f} MB" for name, size in sizes.items()), flush=True)
    return run


def memory(data_dir: Path) -> None:
    """Peak memory on pixels."""
    report_memory(workloads.pixels(data_dir))


def growth(data_dir: Path) -> None:
    """Time and memory on tall, for ten times the rows."""
    for rows in (400_000, 4_000_000):
        report_memory(workloads.tall(data_dir, rows))


def mapped(data_dir: Path) -> None:
    """A 4 GB file of 2,000,000 x 500, memory-mapped and then in memory."""
    rows, width, generator = 2_000_000, 500, torch.Generator().manual_seed(0)
    truth = torch.randn(width, 4, generator=generator) / 10
    with tempfile.TemporaryFile() as file:
        features = torch.from_numpy(np.memmap(file, np.float32, "w+", shape=(rows, width)))
        labels = []
        for block in features.split(10_000):
            chances = (block.normal_(generator=generator) @ truth).softmax(1)
            labels.append(torch.multinomial(chances, 1, generator=generator)[:, 0])
        workload = Workload(features, torch.cat(labels), 1 / rows, 1e-6)
        report_memory(workload)
        report_memory(replace(workload, features=features.clone()))


def _time_rank(rank: int, data_dir: Path, folder: str, workload: str, repeats: int) -> None:
    torch.set_num_threads(1)
    os.environ.setdefault("GLOO_SOCKET_IFNAME", "lo")
    dist.init_process_group("gloo", f"file://{folder}/store", rank=rank, world_size=2)
    whole = workloads.WORKLOADS[workload](data_dir)
    own = replace(whole, features=whole.features.chunk(2)[rank], labels=whole.labels.chunk(2)[rank])
    fits = {
        "one rank": lambda seed: ours(whole, seed=seed) if rank == 0 else None,
        "two ranks": lambda seed: ours(own, seed=seed, process_group=dist.group.WORLD),
        "two separate fits at once": lambda seed: ours(whole, seed=seed),
    }
    warm_up()
    times: dict[str, list[float]] = {name: [] for name in fits}
    for seed in range(repeats):
        for name, work in fits.items():
            dist.barrier()
            times[name].append(timed(lambda work=work, seed=seed: work(seed)))
    if rank == 0:
        medians = {name: statistics.median(seconds) for name, seconds in times.items()}
        one, two, separate = medians.values()
        print(*(f"{name}: {seconds:.2f} s" for name, seconds in medians.items()), sep=", ")
        print(f"{one / two:.2f}x, where these cores allow {2 * one / separate:.2f}x")
    dist.destroy_process_group()


def ranks(data_dir: Path) -> None:
    """pixels on one rank and on two, with one thread each, in turns."""
    with tempfile.TemporaryDirectory() as folder:
        torch.multiprocessing.spawn(_time_rank, (data_dir, folder, "pixels", 5), 2)


def many_classes_on_ranks(data_dir: Path) -> None:
    """The same for many_classes, once."""
    with tempfile.TemporaryDirectory() as folder:
        torch.multiprocessing.spawn(_time_rank, (data_dir, folder, "many_classes", 1), 2)


if __name__ == "__main__":
    warm_up()
    run_chosen(memory, growth, mapped, ranks, many_classes_on_ranks)
