"""The compiled simulation of episodes, order by order in continuous time. Every env runs these two kernels."""

from typing import Any

import numpy as np

from lobenv.model import rules
from lobenv.model.observation import write_observation
from lobenv.model.rules import LIMIT, MARKET, Parameters
from lobenv.simulator.episode import DEADLINE, MarketArrays, Results, book_row, buy_the_rest, settle
from lobenv.simulator.order_loop import hold
from lobenv.simulator.streams import draw_cumulative
from lobenv.support import shared_jobs
from lobenv.support.compiling import kernel

CHUNK = 512  # episodes that one thread steps at a time


@kernel
def _observe(episode: Any, observation: Any, params: Parameters, arrays: MarketArrays) -> None:
    gain = rules.exposure(episode.left, params) * episode.mid - episode.cash if params.tracks_gain else 0.0
    time_left = params.horizon - episode.time
    write_observation(observation, rules.read_book(episode), time_left, gain, params, arrays.size_codes)


@kernel
def _begin(episode: Any, starts: Any) -> None:
    rules.write_book(episode, rules.read_book(starts[draw_cumulative(episode, starts, 0, len(starts))]))
    episode.mid, episode.cash, episode.time, episode.grid_index = 0, 0.0, 0.0, 0


@kernel
def _act(
    episode: Any, action: int, report: Any, fills: Any, starts: Any, params: Parameters, arrays: MarketArrays
) -> None:
    report.limit_lots = report.market_lots = report.deadline_lots = report.fill_count = 0
    book = rules.read_book(episode)
    episode.holding = (book.left > 0) & (action != MARKET)
    if book.left == 0:
        _begin(episode, starts)
    elif action == LIMIT:
        if book.resting == 0:  # most often it rests already, and there is nothing to write
            rules.write_book(episode, rules.join(book))
    elif action == MARKET:
        rules.write_book(episode, buy_the_rest(episode, report, fills, book, MARKET, params, arrays.laws))
    else:
        rules.write_book(episode, settle(episode, book, rules.withdraw(book), arrays.laws))
    episode.decided_at = episode.time


@kernel
def _conclude(episode: Any, i: Any, params: Parameters, arrays: MarketArrays, results: Results) -> None:
    report, book = results.reports[i], rules.read_book(episode)
    if episode.grid_index == params.grid_size:
        book = buy_the_rest(episode, report, results.fills[i], book, DEADLINE, params, arrays.laws)
        rules.write_book(episode, book)
    _observe(episode, results.observations[i], params, arrays)
    report.mid, report.time, report.gain, report.shortfall = params.direction * episode.mid, episode.time, 0.0, 0.0
    reward = 0.0 - params.waiting_cost * params.quantity * (episode.time - episode.decided_at)
    if book.left == 0:
        benchmark = episode.mid + arrays.long_run_move[book_row(book, params.max_queue)]
        report.gain, report.shortfall = rules.exposure(0, params) * benchmark - episode.cash, episode.cash
        reward += report.gain if params.linear else 0.0
    results.rewards[i], results.terminated[i] = reward, book.left == 0


@kernel
def step_episodes(
    job: shared_jobs.Job,
    member: int,
    episodes: Any,
    actions: Any,
    starts: Any,
    params: Parameters,
    arrays: MarketArrays,
    results: Results,
    workspaces: Any,
) -> bool:
    """Step the episodes, as one of the threads that share the job. One that has ended begins again instead.

    A non-linear f is left to the caller, as it may be a Python function.
    """
    shared_jobs.arrive(job, member)
    for turn in range(len(job.claims) - 1):
        first = shared_jobs.claim(job, member, turn) * CHUNK
        if first < 0:
            continue
        end = min(first + CHUNK, len(episodes))
        for i in range(np.uint64(first), np.uint64(end)):
            _act(episodes[i], actions[i], results.reports[i], results.fills[i], starts, params, arrays)
        hold(first, end, episodes, params, arrays, results, workspaces[member])
        for i in range(np.uint64(first), np.uint64(end)):
            _conclude(episodes[i], i, params, arrays, results)
        shared_jobs.finish_chunk(job)
    return shared_jobs.depart(job, member)


@kernel
def begin_episodes(
    episodes: Any, chosen: Any, starts: Any, params: Parameters, arrays: MarketArrays, observations: Any
) -> None:
    """Begin the chosen episodes again, and observe all of them."""
    for i in range(len(episodes)):
        if chosen[i]:
            _begin(episodes[i], starts)
        _observe(episodes[i], observations[i], params, arrays)
