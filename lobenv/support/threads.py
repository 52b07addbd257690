"""Plain threads over compiled kernels that release the GIL. Unlike OpenMP's, they survive a fork."""

import os
import threading
from collections.abc import Callable
from functools import partial
from queue import SimpleQueue
from typing import Any

from lobenv.support.errors import InputError

_jobs: SimpleQueue[Any] = SimpleQueue()
_workers: list[threading.Thread] = []


def _forget_workers() -> None:
    global _jobs
    _jobs = SimpleQueue()
    _workers.clear()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_forget_workers)


def thread_count() -> int:
    """`LOBTACTIC_THREADS`, or else the processors that this process may use."""
    setting = os.environ.get("LOBTACTIC_THREADS")
    if setting is None:
        return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    if not setting.isdecimal() or int(setting) < 1:
        raise InputError(f"LOBTACTIC_THREADS = {setting!r}. Use a whole number, 1 or more.")
    return int(setting)


def _work(jobs: SimpleQueue[Callable[[], None]]) -> None:
    while True:
        jobs.get()()


def submit(job: Callable[[], None], workers: int) -> None:
    """Run a job, which must not raise, on a pool of at least this many threads."""
    while len(_workers) < workers:
        _workers.append(threading.Thread(target=_work, args=(_jobs,), name="lobtactic", daemon=True))
        _workers[-1].start()
    _jobs.put(job)


def run_in_parts(function: Callable[..., None], count: int, parts: int, *arguments: Any) -> None:
    """Call `function(first, end, *arguments)` on `parts` slices of `range(count)` at once."""
    if parts <= 1:
        function(0, count, *arguments)
        return
    finished: SimpleQueue[Exception | None] = SimpleQueue()

    def run(part: int) -> None:
        try:
            function(count * part // parts, count * (part + 1) // parts, *arguments)
            finished.put(None)
        except Exception as error:
            finished.put(error)

    for part in range(1, parts):
        submit(partial(run, part), parts - 1)
    run(0)
    for error in filter(None, [finished.get() for _ in range(parts)]):
        raise error
