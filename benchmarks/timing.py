"""Interleaved timing, and the one format in which results are printed."""

import os
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path
from statistics import median
from typing import Any
from unittest.mock import patch

REFERENCE = Path(__file__).parents[1] / "tests" / "reference"


def seconds(work: Callable[[], object]) -> float:
    began = time.perf_counter()
    work()
    return time.perf_counter() - began


def interleaved(ours: Callable[[], float], baseline: Callable[[], float], rounds: int) -> tuple[float, float, float]:
    """The medians of two measurements and of their ratio, taken in turns after one round of warming up."""
    pairs = [(ours(), baseline()) for _ in range(rounds + 1)][1:]
    return median(a for a, _ in pairs), median(b for _, b in pairs), median(a / b for a, b in pairs)


def threads(count: int) -> Any:
    """A context in which lobtactic makes its envs and solves on this many threads."""
    return patch.dict(os.environ, LOBTACTIC_THREADS=str(count))


def in_new_process(function: Callable[..., Any], *arguments: Any) -> Any:
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def peak_gigabytes() -> float:
    """This process's peak resident memory, on Linux. `getrusage` would count the parent's too."""
    status = dict(line.split(":", 1) for line in Path("/proc/self/status").read_text().splitlines())
    return int(status["VmHWM"].split()[0]) * 1024 / 1e9


def report(what: str, result: str) -> None:
    print(f"  {what}: {result}", flush=True)
