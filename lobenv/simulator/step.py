"""The compiled simulation of episodes, order by order in continuous time. Every env runs these two kernels."""

from typing import Any

import numpy as np

from lobenv.model import rules
from lobenv.model.observation import write_observation
from lobenv.model.rules import LIMIT, MARKET, Terms
from lobenv.simulator.episode import DEADLINE, Results, Tables, book_row, buy_the_rest, settle
from lobenv.simulator.order_loop import hold
from lobenv.simulator.streams import draw_cumulative
from lobenv.support import shared_jobs
from lobenv.support.compiling import kernel

CHUNK = 512  # episodes that one thread steps at a time


@kernel
def _observe(episode: Any, observation: Any, terms: Terms, tables: Tables) -> None:
    gain = rules.exposure(episode.left, terms) * episode.mid - episode.cash if terms.tracks_gain else 0.0
    time_left = terms.horizon - episode.time
    write_observation(observation, rules.read_book(episode), time_left, gain, terms, tables.size_codes)


@kernel
def _begin(episode: Any, starts: Any) -> None:
    rules.write_book(episode, rules.read_book(starts[draw_cumulative(episode, starts, 0, len(starts))]))
    episode.mid, episode.cash, episode.time, episode.grid_index = 0, 0.0, 0.0, 0


@kernel
def _act(episode: Any, action: int, report: Any, fills: Any, starts: Any, terms: Terms, tables: Tables) -> None:
    report.limit_lots = report.market_lots = report.deadline_lots = report.fill_count = 0
    book = rules.read_book(episode)
    episode.holding = (book.left > 0) & (action != MARKET)
    if book.left == 0:
        _begin(episode, starts)
    elif action == LIMIT:
        if book.resting == 0:  # most often it rests already, and there is nothing to write
            rules.write_book(episode, rules.join(book))
    elif action == MARKET:
        rules.write_book(episode, buy_the_rest(episode, report, fills, book, MARKET, terms, tables.laws))
    else:
        rules.write_book(episode, settle(episode, book, rules.withdraw(book), tables.laws))
    episode.decided_at = episode.time


@kernel
def _conclude(episode: Any, i: Any, terms: Terms, tables: Tables, results: Results) -> None:
    report, book = results.reports[i], rules.read_book(episode)
    if episode.grid_index == terms.grid_size:
        book = buy_the_rest(episode, report, results.fills[i], book, DEADLINE, terms, tables.laws)
        rules.write_book(episode, book)
    _observe(episode, results.observations[i], terms, tables)
    report.mid, report.time, report.gain, report.shortfall = terms.direction * episode.mid, episode.time, 0.0, 0.0
    reward = 0.0 - terms.waiting_cost * terms.quantity * (episode.time - episode.decided_at)
    if book.left == 0:
        benchmark = episode.mid + tables.long_run_move[book_row(book, terms.max_queue)]
        report.gain, report.shortfall = rules.exposure(0, terms) * benchmark - episode.cash, episode.cash
        reward += report.gain if terms.linear else 0.0
    results.rewards[i], results.terminated[i] = reward, book.left == 0


@kernel
def step_episodes(
    job: shared_jobs.Job,
    member: int,
    episodes: Any,
    actions: Any,
    starts: Any,
    terms: Terms,
    tables: Tables,
    results: Results,
    lanes: Any,
) -> bool:
    """Step the episodes, as one member of a shared_jobs. One that has ended begins again instead, whatever its action.

    A non-linear f is left to the caller, as it may be a Python function.
    """
    shared_jobs.arrive(job, member)
    for turn in range(len(job.claims) - 1):
        first = shared_jobs.claim(job, member, turn) * CHUNK
        if first < 0:
            continue
        end = min(first + CHUNK, len(episodes))
        for i in range(np.uint64(first), np.uint64(end)):
            _act(episodes[i], actions[i], results.reports[i], results.fills[i], starts, terms, tables)
        hold(first, end, episodes, terms, tables, results, lanes[member])
        for i in range(np.uint64(first), np.uint64(end)):
            _conclude(episodes[i], i, terms, tables, results)
        shared_jobs.finish_chunk(job)
    return shared_jobs.depart(job, member)


@kernel
def begin_episodes(episodes: Any, chosen: Any, starts: Any, terms: Terms, tables: Tables, observations: Any) -> None:
    """Begin the chosen episodes again, and observe all of them."""
    for i in range(len(episodes)):
        if chosen[i]:
            _begin(episodes[i], starts)
        _observe(episodes[i], observations[i], terms, tables)
