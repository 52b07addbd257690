"""Interleaved timing, and the one format in which results are printed."""

import io
import os
import subprocess
import sys
import tarfile
import tempfile
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager
from multiprocessing import get_context
from pathlib import Path
from statistics import median
from typing import Any
from unittest.mock import patch

ROOT = Path(__file__).parents[1]
REFERENCE = ROOT / "tests" / "reference"
LAST_RELEASE = "5dca15c"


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


@contextmanager
def last_release() -> Iterator[Path]:
    """A folder with the code of the last release, from git's history."""
    archive = subprocess.run(["git", "archive", LAST_RELEASE], cwd=ROOT, capture_output=True)
    if archive.returncode:
        raise SystemExit(f"This benchmark needs a clone that holds commit {LAST_RELEASE}.")
    with tempfile.TemporaryDirectory() as folder, tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
        files.extractall(folder, filter="data")
        yield Path(folder)


def python_in(source: Path, *arguments: str) -> str:
    """What Python prints when it runs with the code in this folder."""
    line, environment = [sys.executable, *arguments], os.environ | {"PYTHONPATH": str(source)}
    return subprocess.run(line, cwd=source, env=environment, check=True, capture_output=True, text=True).stdout


def peak_gigabytes() -> float:
    """This process's peak resident memory, on Linux. `getrusage` would count the parent's too."""
    status = dict(line.split(":", 1) for line in Path("/proc/self/status").read_text().splitlines())
    return int(status["VmHWM"].split()[0]) * 1024 / 1e9


def report(what: str, result: str) -> None:
    print(f"  {what}: {result}", flush=True)
