"""The compiled simulation of episodes, order by order in continuous time. Every env runs these two kernels."""

from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np

from lobenv.model import rules
from lobenv.model.observation import write_observation
from lobenv.model.rules import LIMIT, MARKET, USUAL_RULES, Parameters
from lobenv.simulator.episode import (
    DEADLINE,
    UNTIL_DECISION,
    UNTIL_LANDING,
    MarketArrays,
    Results,
    book_row,
    buy_at_market,
    charge_inventory,
    clear_report,
    gain_of,
    report_step,
    settle,
)
from lobenv.simulator.order_loop import hold
from lobenv.simulator.streams import draw_cumulative
from lobenv.support import shared_jobs
from lobenv.support.compiling import kernel

CHUNK = 512  # episodes that one thread steps at a time
_USUAL_COUNT = len(USUAL_RULES)


@kernel
def _observe(episode: Any, observation: Any, params: Parameters, arrays: MarketArrays) -> None:
    gain, time_left = gain_of(episode, params) if params.tracks_gain else 0.0, params.horizon - episode.time
    write_observation(observation, rules.read_book(episode), time_left, gain, params, arrays.size_codes)


@kernel
def _begin(episode: Any, i: Any, starts: Any, arrays: MarketArrays) -> None:
    start = starts[draw_cumulative(episode, starts, 0, len(starts))]
    arrays.first_rows[i] = start.first_row
    rules.write_book(episode, rules.read_book(start))
    episode.mid, episode.cash, episode.time, episode.grid_index = 0, 0.0, 0.0, 0


@kernel
def _open_step(episode: Any, i: Any, starts: Any, params: Parameters, arrays: MarketArrays, results: Results) -> None:
    clear_report(results.reports[i])
    episode.holding = UNTIL_LANDING * (episode.left > 0)
    if episode.left == 0:
        _begin(episode, i, starts, arrays)
    episode.decided_at = episode.time
    if params.marked:
        results.rewards[i] = gain_of(episode, params)  # kept there until `_conclude`
    if params.inventory_cost:
        results.reports[i].inventory_cost = 0.0


@kernel
def _land(episode: Any, action: int, i: Any, params: Parameters, arrays: MarketArrays, results: Results) -> None:
    book = rules.read_book(episode)
    if episode.holding and book.left > 0 and rules.action_lands(episode.grid_index, params):
        if action == LIMIT:
            if book.resting == 0:  # most often it rests already, and there is nothing to write
                rules.write_book(episode, rules.join(book, rules.order_size(book.left, params)))
        elif action == MARKET:
            buy_at_market(episode, results.reports[i], results.fills[i], MARKET, params, arrays.laws)
        else:
            rules.write_book(episode, settle(episode, book, rules.withdraw(book), params, arrays.laws))
    episode.holding = UNTIL_DECISION * ((episode.holding > 0) & (episode.left > 0))


@kernel
def _conclude(episode: Any, i: Any, params: Parameters, arrays: MarketArrays, results: Results) -> None:
    report = results.reports[i]
    if episode.grid_index == params.grid_size:
        buy_at_market(episode, report, results.fills[i], DEADLINE, params, arrays.laws)
    _observe(episode, results.observations[i], params, arrays)
    results.terminated[i] = ended = episode.left == 0
    later_move = 0.0
    if ended:
        later_move = arrays.long_run_move[arrays.first_rows[i] + book_row(rules.read_book(episode), params)]
    seconds = episode.time - episode.decided_at
    results.rewards[i] = report_step(episode, report, results.rewards[i], seconds, later_move, params)
    if params.inventory_cost:
        charge_inventory(episode, report, episode.left, params)
        results.rewards[i] -= report.inventory_cost


@cache
def step_kernel(has_usual_rules: bool) -> Callable[..., bool]:
    """The kernel of a step. The usual rules are compiled in as constants, which makes it about a tenth faster."""

    @kernel
    def step_episodes(
        job: shared_jobs.Job,
        member: int,
        episodes: Any,
        actions: Any,
        starts: Any,
        given: Any,
        arrays: MarketArrays,
        results: Results,
        workspaces: Any,
    ) -> bool:
        """Step the episodes, as one of the threads that share the job. One that has ended begins again instead.

        A non-linear f is left to the caller, as it may be a Python function.
        """
        params = Parameters(*(USUAL_RULES + given[_USUAL_COUNT:])) if has_usual_rules else given
        shared_jobs.arrive(job, member)
        for turn in range(len(job.claims) - 1):
            first = shared_jobs.claim(job, member, turn) * CHUNK
            if first < 0:
                continue
            end = min(first + CHUNK, len(episodes))
            first_stage = UNTIL_LANDING if params.latency > 0 else UNTIL_DECISION
            for stage in range(first_stage, 0, -1):
                for i in range(np.uint64(first), np.uint64(end)):
                    if stage == first_stage:
                        _open_step(episodes[i], i, starts, params, arrays, results)
                    if stage == UNTIL_DECISION:
                        _land(episodes[i], actions[i], i, params, arrays, results)
                hold(first, end, episodes, params, arrays, results, workspaces[member])
            for i in range(np.uint64(first), np.uint64(end)):
                _conclude(episodes[i], i, params, arrays, results)
            shared_jobs.finish_chunk(job)
        return shared_jobs.depart(job, member)

    return step_episodes


@kernel
def begin_episodes(
    episodes: Any, chosen: Any, starts: Any, params: Parameters, arrays: MarketArrays, observations: Any
) -> None:
    """Begin the chosen episodes again, and observe all of them."""
    for i in range(len(episodes)):
        if chosen[i]:
            _begin(episodes[i], i, starts, arrays)
        _observe(episodes[i], observations[i], params, arrays)
