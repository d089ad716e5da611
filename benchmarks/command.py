"""The command line that the benchmarks with several measurements share."""

from __future__ import annotations

import argparse
import time
from collections.abc import Callable
from pathlib import Path


def timed(work: Callable[[], object]) -> float:
    start = time.perf_counter()
    work()
    return time.perf_counter() - start


def run_chosen(*measurements: Callable[[Path], None]) -> None:
    named = {measurement.__name__: measurement for measurement in measurements}
    parser = argparse.ArgumentParser()
    parser.add_argument("names", nargs="*", help=f"any of {', '.join(named)}; default: all")
    parser.add_argument("--data-dir", type=Path, default=Path("data"))
    options = parser.parse_args()
    if unknown := set(options.names) - set(named):
        parser.error(f"unknown measurements {sorted(unknown)}; choose from {list(named)}")
    for name in options.names or named:
        print(f"{name}: {named[name].__doc__}", flush=True)
        named[name](options.data_dir)
