"""Doing runs on local processes or on a Dask cluster.

Workers are sent whole configs and send back whole agents, so they need no shared disk.
"""

import os
import tempfile
import threading
import time
from collections.abc import Callable, Generator, Mapping
from concurrent.futures import CancelledError
from concurrent.futures.process import BrokenProcessPool
from contextlib import suppress
from dataclasses import asdict
from pathlib import Path
from typing import Any, NamedTuple

import joblib
import psutil

from agents.evaluation.scoring import Scorer
from agents.learners.storage import AGENT_FILE, save_agent
from agents.learners.training import TrainingHooks, train_run
from agents.sweeps.own_runs import OwnRun
from agents.sweeps.sweep_file import Entry
from lobenv.support.errors import InputError
from lobenv.support.memory import available_bytes
from lobenv.support.threads import thread_count

_CONNECT_SECONDS, _ANSWER_SECONDS, _POLL_SECONDS = 15, 120, 1
_EPISODES = 50_000  # for a policy that has no exact value
_SAMPLED_FORM_EPISODES = 8000  # the score that counts is the greedy policy's
_BYTES_PER_WORKER = 200 * 10**6  # before it trains, and with no torch


class Outcome(NamedTuple):
    """A finished run: its number in the sweep, its scores, and its agent's file if the learner is one of ours."""

    number: int
    scores: dict[str, Any]
    agent: bytes | None


Outcomes = Generator[Outcome, None, None]


def _perform(number: int, entry: Entry) -> Outcome:
    """Train and score one run, in a worker."""
    run, scorer = entry.run, Scorer(entry.run.config)
    # First, so that a problem too large to score is refused before training.
    optimal = None if run.track else scorer.solution.value
    if isinstance(run, OwnRun):
        model, wrapper, agent = run.train(), run.wrapper, None
    else:
        model, wrapper = train_run(run, hooks=TrainingHooks(progress=False)), None
        with tempfile.TemporaryDirectory() as folder:
            save_agent(model, folder)
            agent = Path(folder, AGENT_FILE).read_bytes()

    def score(deterministic: bool, episodes: int) -> dict[str, Any]:
        if run.track:
            return asdict(run.track.score_on(entry.split, model, episodes, 0, deterministic, wrapper))
        return scorer.measure(model, deterministic, episodes, wrapper, scorer.tolerance)

    greedy, sampled = score(True, _EPISODES), score(False, _SAMPLED_FORM_EPISODES)
    optimal = greedy["value"] + greedy["regret"] if optimal is None else optimal
    return Outcome(number, {"optimal": optimal, **greedy, "sampled": sampled}, agent)


def _begin_worker(sweep_pid: int) -> None:
    os.environ["LOBTACTIC_THREADS"] = "1"
    threading.Thread(target=_end_with, args=(sweep_pid,), daemon=True).start()


def _end_with(sweep_pid: int) -> None:
    """A sweep that is killed cannot stop its workers, and nobody else can take their results."""
    with suppress(psutil.NoSuchProcess):
        sweep = psutil.Process(sweep_pid)
        while sweep.is_running() and sweep.status() != psutil.STATUS_ZOMBIE:
            time.sleep(_POLL_SECONDS)
    for child in psutil.Process().children(recursive=True):  # such as the envs of a user's own function
        with suppress(psutil.NoSuchProcess):
            child.kill()
    os._exit(1)


def run_locally(runs: Mapping[int, Entry], jobs: int | None) -> Outcomes:
    """Give outcomes as they come. If a worker dies, those of the unfinished runs are missing."""
    # A lone run still gets a worker where several were asked for, so that its death does not end the sweep.
    most, workers = max(1, available_bytes() // _BYTES_PER_WORKER), min(jobs or thread_count(), max(len(runs), 2))
    if jobs and workers > most:
        raise InputError(f"jobs = {jobs:,} would need more memory than is free. Use at most {most:,}.")
    calls = [joblib.delayed(_perform)(number, entry) for number, entry in runs.items()]
    # Each worker gets a core, so the threads inside one would only compete.
    settings = {"inner_max_num_threads": 1, "initializer": _begin_worker, "initargs": (os.getpid(),)}
    with suppress(BrokenProcessPool), joblib.parallel_config("loky", n_jobs=min(workers, most), **settings):
        yield from joblib.Parallel(batch_size=1, return_as="generator_unordered")(calls)


def run_on_cluster(
    runs: Mapping[int, Entry], jobs: int | None, scheduler: str, worker_wait: float, announce: Callable[[str], None]
) -> Outcomes:
    """Give outcomes as they come. That of a run which Dask gives up, as its workers keep dying, is missing."""
    try:
        from distributed import Client, KilledWorker, wait
    except ImportError:
        raise InputError("--scheduler needs Dask. Install the extra: pip install '.[dask]' in a clone.") from None
    try:
        client = Client(scheduler, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"No Dask scheduler answers at {scheduler} ({error}). Check the address.") from None
    unsent, pending = list(runs.items())[::-1], set[Any]()
    watch = _WorkerWatch(client, scheduler, worker_wait, announce)
    try:
        with client, client.as_current():
            while unsent or pending:
                # Runs are sent even with no worker there, since a cluster that scales itself waits for work.
                while unsent and len(pending) < (jobs or len(runs)):
                    pending.add(client.submit(_perform, *unsent.pop(), pure=False))
                with suppress(TimeoutError):
                    wait(pending, _POLL_SECONDS, return_when="FIRST_COMPLETED")
                for future in [future for future in pending if future.done()]:
                    with suppress(TimeoutError):  # the result was lost with its worker, and is being made again
                        with suppress(KilledWorker):
                            yield future.result(_ANSWER_SECONDS)
                        pending.remove(future)
                if pending:
                    watch.check()
    except InputError:
        raise
    except (OSError, CancelledError) as error:
        raise InputError(
            f"The Dask cluster at {scheduler} was lost, or dropped the runs ({error!r}). The finished runs are kept: "
            "run the same command again once it is back."
        ) from error
    except Exception as error:
        raise InputError(
            f"A run failed on the Dask cluster at {scheduler}: {error.__cause__ or error!r}. Check that its scheduler "
            "and workers have this version of lobtactic, and all that a function of your own imports. The finished "
            "runs are kept."
        ) from error


class _WorkerWatch:
    """Ends the wait once a cluster has been without workers for too long."""

    def __init__(self, client: Any, scheduler: str, seconds: float, announce: Callable[[str], None]) -> None:
        self._client, self._scheduler, self._seconds, self._announce = client, scheduler, seconds, announce
        self._empty_since: float | None = None

    def check(self) -> None:
        if self._client.status != "running":
            raise ConnectionError("its scheduler is gone")
        if self._client.nthreads(callback_timeout=_ANSWER_SECONDS):
            self._empty_since = None
        elif self._empty_since is None:
            self._empty_since = time.monotonic()
            self._announce(f"The cluster has no worker. Waiting up to {self._seconds:g} s for one.")
        elif time.monotonic() - self._empty_since > self._seconds:
            raise InputError(
                f"The Dask cluster at {self._scheduler} has had no worker for {self._seconds:g} s. Start one with "
                f"'dask worker {self._scheduler} --nthreads 1', or raise --worker-wait. The finished runs are kept."
            )
