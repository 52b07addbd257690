"""On simulated data at a one-tick spread, a replay of a pegged order is the model of an agent with no footprint."""

import functools

import numpy as np
import pytest
from cases import LIMIT, always, reference
from vendor_files import events_of, simulated_stream

import agents
import exact
from agents.backtest.episodes import EpisodeGrid
from lobenv.data import record
from lobenv.policies.view import Player
from lobenv.replay.replayer import ModelView, Replayer

SECONDS = 200_000


@functools.cache
def recorded(name):
    return record(reference(name), SECONDS)


def assert_replay_agrees(config, events):
    replayer = ModelView(Replayer(config, events, markout=20).with_rules(pegged=True))
    grid = EpisodeGrid(replayer, 2 * round(replayer.room / (2e9 * config.task.horizon)))  # nearly independent
    for policy in (always(LIMIT), exact.solve(config)):
        both = grid.play(Player(policy, config).actions).reshape(-1, 2)
        played, model = both[np.arange(len(both)), np.arange(len(both)) % 2], exact.evaluate(config, policy)
        for sample, expected in (
            (replayer.returns(played), model.value),
            (played["time"], model.execution_time),
            (played["limit_lots"] / config.task.quantity, model.limit_share),
        ):
            assert abs(sample.mean() - expected) < 4 * sample.std() / np.sqrt(len(sample))


@pytest.mark.parametrize("latency", [0, 0.4])
def test_join_and_the_optimum_earn_what_the_model_says(latency):
    assert_replay_agrees(reference("realism/unseen-late", latency=latency), recorded("realism/unseen-late"))


def test_so_they_do_under_event_decisions():
    assert_replay_agrees(
        reference("realism/unseen-late", latency=0, decisions="event"), recorded("realism/unseen-late")
    )


def test_so_they_do_on_data_that_shares_no_code_with_the_rules():
    config = reference(
        "default", footprint=False, latency=0.2, horizon=10, impact=1, benchmark="arrival", market_sizes=[1]
    )
    assert_replay_agrees(config, events_of(simulated_stream(config.market, 60_000)))


def test_the_stable_baselines_adapter_replays_both_sides():
    config = reference("realism/unseen-late", reward="marked", latency=0)
    envs, returns = agents.make_vec_env(config, 2000, data=recorded("realism/unseen-late"), seed=0), {}
    envs.reset()
    assert envs.batch.episodes["side"].mean() == pytest.approx(0.5, abs=0.05)
    while len(returns) < 2000:
        returns = {
            i: info["episode"]["r"] for i, info in enumerate(envs.step(np.full(2000, LIMIT))[3]) if info
        } | returns
    sample = np.array(list(returns.values()))
    assert abs(sample.mean() - exact.evaluate(config, always(LIMIT)).value) < 4 * sample.std() / np.sqrt(2000)
