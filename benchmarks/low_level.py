"""What the hand-made SIMD and the spinning threads gain, each against a plain way that gives the same result."""

from typing import Any
from unittest.mock import patch

import gymnasium as gym
import numba
import numpy as np

import agents
import exact
import lobenv
from benchmarks.timing import interleaved, report, seconds, threads
from exact.operators import kernels
from lobenv.model import rules
from lobenv.simulator import batch, step
from lobenv.simulator.episode import UNTIL_DECISION, book_row, record_fill, regenerated
from lobenv.simulator.order_loop import unpack_order
from lobenv.simulator.streams import alias_column, alias_label, exponential, next_word
from lobenv.support.shared_jobs import Job, JobSharer
from lobenv.support.threads import run_in_parts

plain_kernel = numba.njit(_nrt=False, error_model="numpy", forceinline=True, nogil=True)


@plain_kernel
def plain_stencil(
    first: int, end: int, stencil: Any, weights: Any, reached: Any, held: Any, added: Any, out: Any
) -> None:
    """For one layer of gain. Two links a pass are the fastest form that the compiler vectorises by itself."""
    width, rates = np.uint64(stencil.width), stencil.rates
    for row in range(first, end):
        here, leaving, last = np.uint64(row) * width, np.uint64(stencil.leaving[row]), stencil.start[row + 1] - 1
        for i in range(width):
            kept = weights.stay - weights.flow * rates[leaving + i]
            out[here + i] = kept * held[here + i] + weights.add * added[here + i]
        for link in range(stencil.start[row], last + 1, 2):
            a, b, second = stencil.links[link], stencil.links[min(link + 1, last)], weights.flow * (link < last)
            a_rates, a_values, b_rates, b_values = (
                np.uint64(a.rates),
                np.uint64(a.values),
                np.uint64(b.rates),
                np.uint64(b.values),
            )
            for i in range(width):
                out[here + i] += (
                    weights.flow * rates[a_rates + i] * reached[a_values + i]
                    + second * rates[b_rates + i] * reached[b_values + i]
                )


@plain_kernel
def plain_hold(first: int, end: int, episodes: Any, params: Any, arrays: Any, results: Any, workspace: Any) -> None:
    """One episode after another, for fixed decisions with no latency."""
    width = len(arrays.next_order) // len(arrays.mean_wait)
    for i in range(np.uint64(first), np.uint64(end)):
        episode, book = episodes[i], rules.read_book(episodes[i])
        stop = rules.interval_end(episode.grid_index, params)
        while episode.holding == UNTIL_DECISION and book.left > 0:
            row = np.uint64(book_row(book, params))
            episode.time += exponential(next_word(episode)) * arrays.mean_wait[row]
            word = next_word(episode)
            if not episode.time < stop:
                episode.time, episode.grid_index = stop, episode.grid_index + 1
                break
            entry = arrays.next_order[np.uint64(np.int64(row) * width + alias_column(word, width))]
            side, kind, size = unpack_order(alias_label(word, entry))
            after = rules.receive_order(book, side, kind, size, params.max_queue, params.footprint).book
            after, move = regenerated(episode, book, after, params, arrays.laws)
            if after.left < book.left:
                lots, bid = book.left - after.left, episode.mid - params.half_spread
                record_fill(episode, results.reports[i], results.fills[i], lots, bid, rules.LIMIT, params)
            episode.mid, book = episode.mid + move, after
        rules.write_book(episode, book)


class PlainThreads(JobSharer):
    """Each thread is woken for a fixed share of the chunks, and the caller sleeps until all have finished."""

    def run(self, *arguments: Any) -> None:
        members, chunks = self._job.members, len(self._job.claims) - 1

        def work(first: int, end: int) -> None:
            claims = np.full(chunks + 1, chunks)  # all else counts as taken and finished, so nobody spins
            claims[first:end] = 0
            self._work(Job(0, members, claims, np.ones(1, np.int64)), first * members // chunks, *arguments)

        run_in_parts(work, chunks, members)


def compare(name: str, job: Any, *replacement: Any) -> None:
    def plainly() -> Any:
        with patch.object(*replacement):
            return job()

    if not np.allclose(job(), plainly(), rtol=0, atol=1e-10):
        raise SystemExit(f"The plain loop gives another result for {name}.")
    plain, ours, gain = interleaved(lambda: seconds(plainly), lambda: seconds(job), 15)
    report(name, f"{1e3 * ours:.0f} ms, plainly {1e3 * plain:.0f} ms, {gain:.2f}x")


def step_envs() -> Any:
    envs = gym.make_vec("LOBTactic-v0", 4096)
    envs.reset(seed=0)
    return sum(envs.step(np.ones(4096, int))[1] for _ in range(500))


def simulate() -> float:
    return agents.simulate("default", agents.baselines()["join"]).mean


def main() -> None:
    with threads(1):
        for name in ("default", "es", "deep"):
            config = lobenv.load_config(name)
            compare(
                f"solve {name}",
                lambda config=config: exact.solve(config).value,
                kernels,
                "apply_stencil",
                plain_stencil,
            )
        with patch.object(step, "hold", plain_hold):
            plain_steps = plain_kernel(step.step_kernel(True).py_func)
            plain_step = (batch, "step_kernel", lambda has_usual_rules: plain_steps)
            compare("stepping 4,096 envs, SIMD", step_envs, *plain_step)
            compare("agents.simulate, SIMD", simulate, *plain_step)
    with threads(2):
        compare("stepping 4,096 envs, spinning threads", step_envs, batch, "JobSharer", PlainThreads)
        compare("agents.simulate, spinning threads", simulate, batch, "JobSharer", PlainThreads)
