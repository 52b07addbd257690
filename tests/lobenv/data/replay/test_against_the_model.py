"""On data simulated from a market whose price moves, a replay is the model of an agent with no footprint."""

import functools

import numpy as np
import pytest
from cases import LIMIT, always, reference
from vendor_files import events_of, simulated_stream

import agents
import exact
from lobenv.data import record
from lobenv.data.replay.recording import Recording

SECONDS = 200_000


@functools.cache
def recorded(name):
    return record(reference(name), SECONDS)


def assert_replay_agrees(config, events):
    recording = Recording(config, events, markout=20)
    # Far enough apart to be nearly independent.
    times = recording.start_times(np.arange(0, recording.room, round(2e9 * config.task.horizon)))
    for policy in (always(LIMIT), exact.solve(config)):
        played = recording.play(policy, times, np.arange(len(times)) % 2 == 1, seed=0)
        model = exact.evaluate(config, policy)
        for sample, expected in (
            (recording.returns(played), model.value),
            (played["time"], model.execution_time),
            (played["limit_lots"] / config.task.quantity, model.limit_share),
        ):
            assert abs(sample.mean() - expected) < 4 * sample.std() / np.sqrt(len(sample))


@pytest.mark.parametrize("latency", [0, 0.4])
@pytest.mark.parametrize("name", ["realism/unseen-late", "realism/no-footprint"])  # spreads of one tick and of two
def test_join_and_the_optimum_earn_what_the_model_says(name, latency):
    assert_replay_agrees(reference(name, latency=latency), recorded(name))


def test_so_they_do_under_event_decisions():
    assert_replay_agrees(
        reference("realism/unseen-late", latency=0, decisions="event"), recorded("realism/unseen-late")
    )


def test_so_they_do_on_data_that_shares_no_code_with_the_rules():
    config = reference("default", footprint=False, latency=0.2, horizon=10, benchmark="arrival", market_sizes=[1])
    assert_replay_agrees(config, events_of(simulated_stream(config.market, 60_000)))


def test_the_stable_baselines_adapter_replays_both_sides():
    config = reference("realism/unseen-late", reward="marked")
    envs, returns = agents.make_vec_env(config, 2000, data=recorded("realism/unseen-late"), seed=0), {}
    envs.reset()
    assert envs.batch.episodes["side"].mean() == pytest.approx(0.5, abs=0.05)
    while len(returns) < 2000:
        returns = {
            i: info["episode"]["r"] for i, info in enumerate(envs.step(np.full(2000, LIMIT))[3]) if info
        } | returns
    sample = np.array(list(returns.values()))
    assert abs(sample.mean() - exact.evaluate(config, always(LIMIT)).value) < 4 * sample.std() / np.sqrt(2000)
