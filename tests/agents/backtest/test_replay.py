"""Replay beside the model, and its intervals."""

from dataclasses import replace

import gymnasium as gym
import numpy as np
import polars as pl
import pytest
from replayed_markets import MOVING, STILL, events_from
from vendor_files import events_of, stream_of

import agents
import exact
from agents.backtest.episodes import EpisodeGrid, mean_interval
from agents.backtest.replay import replay
from lobenv import InputError, ModelWarning, load_config
from lobenv.data import record
from lobenv.replay.replayer import ModelView, Replayer


def test_replay_agrees_with_a_model_in_which_the_agent_moves_nothing():
    results = replay(STILL, events_from(STILL, 40_000), markout=1).policies
    assert results["optimal"].value > max(results[name].value for name in ("join", "cross", "wait")) + 0.04
    for result in results.values():
        assert result.value == pytest.approx(result.model_value, abs=0.02)
        assert result.shortfall == pytest.approx(result.model_shortfall, abs=0.015)
        assert result.fill_rate == pytest.approx(result.model_fill_rate, abs=0.015)
        assert result.execution_time == pytest.approx(result.model_execution_time, abs=0.1)
        assert result.markout == pytest.approx(-result.shortfall)


def test_a_resting_order_pushes_the_price_in_the_model_but_not_in_a_replay():
    results = replay(MOVING, events_from(MOVING, 20_000)).policies
    for name in ("cross", "wait"):
        assert (results[name].markout, results[name].shortfall) == pytest.approx((-0.5, results[name].model_shortfall))
    # With no push, the mid is on average where it began.
    assert results["join"].markout == pytest.approx(-results["join"].shortfall, abs=0.05)
    assert results["join"].model_shortfall > results["join"].shortfall + 0.05
    assert results["join"].versus_join == results["join"].value_versus_join == (0, 0)
    assert np.mean(results["wait"].value_interval) == pytest.approx(results["wait"].value)
    assert np.mean(results["wait"].value_versus_join) == pytest.approx(results["wait"].value - results["join"].value)
    assert results["cross"].versus_join[1] < 0 < results["join"].versus_cross[0]


@pytest.mark.slow
def test_the_aig_optimum_loses_its_edge_on_a_tape_of_its_own_market():
    config = load_config("aig")
    results = replay(config, events_from(config, 8000), episodes=4000).policies
    optimal, join = results["optimal"], results["join"]
    assert optimal.model_value - join.model_value > 0.3
    assert optimal.value - join.value < 0.1


def test_episodes_side_by_side_are_the_envs():
    def policy(observations):
        return np.where(observations[:, 4] > 0.4, 2, observations[:, 4] > -0.3)

    events = events_from(MOVING, 2000)
    env, replayer = (
        gym.make("LOBReplay-v0", config=MOVING, data=events, side="sell"),
        ModelView(Replayer(MOVING, events)),
    )
    times, returns = [], []
    for seed in range(40):
        (observation, info), total, ended = env.reset(seed=seed), 0.0, False
        times.append(info["start_time"])
        while not ended:
            observation, reward, ended, *_ = env.step(policy(observation[None])[0])
            total += reward
        returns.append(total)
    grid = EpisodeGrid(replayer)
    grid.times = np.array(times)
    assert replayer.returns(grid.play(lambda seen, running: policy(seen[running])))[1::2] == pytest.approx(returns)


def test_the_number_of_threads_changes_no_result(monkeypatch):
    results = []
    for threads in "13":
        monkeypatch.setenv("LOBTACTIC_THREADS", threads)
        results.append(replay(MOVING, events_from(MOVING, 2000), latency=0.3, episodes=4000))
    assert results[0] == results[1]


@pytest.mark.parametrize(("mood", "least"), [(0, 0.94), (0.3, 0.9)])
def test_intervals_cover_the_mean_of_overlapping_episodes_and_of_a_slow_mood(mood, least):
    rng, span, count = np.random.default_rng(0), 10, 3000

    def smooth(length):
        running = np.cumsum(rng.normal(size=count + length))
        return (running[length:] - running[:-length]) / np.sqrt(length)

    intervals = [mean_interval(smooth(span) + mood * smooth(100), 2 * span) for _ in range(1000)]
    assert least < np.mean([low < 0 < high for low, high in intervals]) < 0.985


def test_the_interval_is_the_wider_of_two_bootstraps():
    rng = np.random.default_rng(0)
    for series, wider, quantile in (
        (np.cumsum(rng.normal(size=1000)), 100, 2.26),
        (np.diff(rng.normal(size=1001)), 10, 1.98),
    ):
        blocks = 1000 // wider
        resampled = series[(rng.integers(1000, size=(4000, blocks, 1)) + np.arange(wider)) % 1000].mean(axis=(1, 2))
        low, high = mean_interval(series, 10)
        assert (high - low) / 2 == pytest.approx(quantile * resampled.std() * (blocks / (blocks - 1)) ** 0.5, rel=0.04)


def test_intervals_cover_the_model_s_value_over_many_days():
    config = load_config(MOVING, footprint=False)
    true, covered = exact.evaluate(config, agents.baselines()["join"]).value, 0
    table = events_from(MOVING, 40_000).table
    for day in np.array_split(np.arange(table.height), 60):
        grid = EpisodeGrid(Replayer(config, events_of(table[day]), 1))
        low, high = grid.interval(grid.values(grid.play(1)))
        covered += low < true < high
    assert covered >= 54


@pytest.mark.parametrize("utility", ["loss_averse", "exponential"])
def test_a_utility_is_of_the_move_to_be_expected(utility):
    config = load_config(MOVING, benchmark="long_run", footprint=False, utility=utility, aversion=2, waiting_cost=0)
    cross = replay(config, events_from(MOVING, 20_000), markout=30, episodes=6000).policies["cross"]
    assert cross.value == pytest.approx(cross.model_value, abs=0.04)


def test_a_utility_that_is_the_identity_gives_the_identity_s_values():
    values = [
        replay(MOVING, events_from(MOVING, 2000), benchmark="long_run", utility=utility, episodes=200).policies["join"]
        for utility in ("identity", "loss_averse")
    ]
    assert values[0].value == pytest.approx(values[1].value)


def test_any_spread_is_replayed_with_no_model_and_in_the_trader_s_units():
    stream = events_from(MOVING, 2000).table
    events = events_of(stream.with_columns(pl.col("ask") + 0.01 * (pl.int_range(pl.len()) // 500 % 7)))
    free = replay(events, size=100, horizon=8, episodes=400)
    paid = replay(events, size=100, horizon=8, episodes=400, taker_fee=0.003, maker_fee="-0.2bp")
    assert list(free.policies) == ["join", "cross", "wait", "imbalance"] and free.policies["join"].model_value is None
    assert free.policies["cross"].value == pytest.approx(-2, abs=0.2)
    assert free.units == pytest.approx({"currency": 1, "basis_points": 1}, rel=0.01)
    join = paid.policies["join"]
    assert join.value - free.policies["join"].value == pytest.approx(0.5 * join.fill_rate - 0.3, abs=0.003)
    assert "no fees" in free.terms and "0.003 (0.3 tick) on market orders" in " ".join(str(paid).split())


@pytest.mark.parametrize(
    ("ask", "own", "across", "crosses"),
    [(11, 301, 100, True), (11, 300, 100, False), (11, 900, 99, False), (12, 900, 100, False)],
)
@pytest.mark.filterwarnings("ignore:Only 0 trades")
def test_imbalance_crosses_on_true_sizes_at_one_tick(ask, own, across, crosses):
    events = events_of(stream_of([(seconds * 1000, 10, ask, own, across, 0, 0) for seconds in (0, 900)]))
    result = replay(events, size=100, horizon=8, tick_size=1, episodes=20).policies["imbalance"]
    assert result.execution_time == (4 if crosses else 8)  # a seller never crosses here


def test_a_recurrent_policy_is_played_with_its_memory():
    class CrossOnThirdStep:
        def predict(self, obs, state=None, episode_start=None, deterministic=True):
            steps = np.zeros(len(obs)) if state is None else state + 1
            return np.where(steps >= 2, 2, 0), steps

    with pytest.warns(ModelWarning, match="no prediction for 'mine'"):
        result = replay(STILL, events_from(STILL, 2000), {"mine": CrossOnThirdStep()}, episodes=40)
    assert result.policies["mine"].execution_time == pytest.approx(2)


@pytest.mark.filterwarnings("ignore:Only 0 trades")
def test_a_model_s_policy_is_asked_only_at_its_spread_and_any_other_everywhere():
    events = events_of(
        stream_of([(seconds * 1000, 10, 10.02 - 0.01 * (seconds % 5 == 4), 300, 300, 0, 0) for seconds in range(900)])
    )
    with pytest.warns(ModelWarning, match="spread is the config's"):
        in_lots = replay(STILL, events, {"mine": lambda obs: np.full(len(obs), 2)}, episodes=200).policies
        in_full = replay(STILL, events, {"mine": lambda obs: np.full(len(obs), 2)}, episodes=200, env="LOBReplay-v1")
    assert in_lots["mine"].shortfall == 0.5 < in_lots["cross"].shortfall == in_full.policies["mine"].shortfall


def test_a_model_too_large_to_solve_is_left_out():
    with pytest.warns(ModelWarning, match="cannot be solved"):
        result = replay(
            MOVING, events_from(MOVING, 2000), quantity=1000, lot_size=1, utility="loss_averse", episodes=20
        )
    assert "optimal" not in result.policies


def test_where_the_data_cannot_settle_the_fills_both_figures_are_given():
    table = events_from(STILL, 2000).table
    hidden = table.with_columns(bid_unseen="bid_traded", ask_unseen="ask_traded", bid_traded=0.0, ask_traded=0.0)
    terms = {"size": 100, "horizon": 8, "episodes": 2000}
    true = replay(events_of(table), **terms).policies["cross"]
    with pytest.warns(ModelWarning, match="depends on fills.*cross cannot be told from join with cautious .* loses"):
        result = replay(events_of(hidden), **terms)
    assert result.policies["cross"].generous_value_versus_join == pytest.approx(true.value_versus_join)
    assert true.generous_value_interval is None and "generous" in str(result)


def test_time_that_cannot_be_played_is_reported():
    table = events_from(MOVING, 4000).table
    seconds = (pl.col("time") - pl.col("time").first()) // 10**9
    broken = table.with_columns(segment=(seconds.clip(1000) // 5).cast(pl.Int32))
    with pytest.warns(ModelWarning, match=r"7\d\.\d+% of the time is left out"):
        result = replay(MOVING, events_of(broken), episodes=200)
    assert set(result.unplayed) == {"a halt, a gap or locked quotes", "too little unbroken trading ahead"}
    assert "left out" in replay(MOVING, events_of(table), episodes=200).in_detail()


def test_trades_of_one_side_alone_are_warned_of():
    with pytest.warns(ModelWarning, match="and 0 the ask"):
        EpisodeGrid(Replayer(MOVING, events_of(events_from(MOVING, 2000).table.with_columns(ask_traded=0.0))))


def test_an_impact_that_was_fitted_for_another_quantity_is_warned_of():
    with pytest.warns(ModelWarning, match="set market.impact to 0.2"):
        Replayer(load_config(MOVING, fitted_interval=1, impact=1, quantity=5), events_from(MOVING, 2000))


@pytest.mark.filterwarnings("error")
def test_an_agent_s_own_data_and_other_units_are_warned_of():
    events, later = record(MOVING, 1500, seed=1), record(MOVING, 1500, seed=2)  # at the very same times
    table = agents.train(MOVING, "q_learning", steps=2000, data=events)
    replay(MOVING, later, {"table": table}, episodes=20)
    with pytest.warns(ModelWarning, match="'table' was trained on some or all of this data"):
        replay(MOVING, replace(events, table=events.table[1000:3000]), {"table": table}, episodes=20)
    with pytest.warns(ModelWarning, match="lot_size = 100, which is now 200"):
        replay(MOVING, later, {"table": table}, lot_size=200, episodes=20)


@pytest.mark.filterwarnings("ignore:.*of the time is left out")
def test_doubts_are_warned_of():
    rng = np.random.default_rng(0)
    with pytest.warns(ModelWarning, match="no prediction for 'dice'"):
        result = replay(MOVING, events_from(MOVING, 2000), {"dice": lambda obs: rng.integers(3, size=len(obs))})
    assert result.policies["dice"].model_value is None
    with pytest.warns(ModelWarning, match="blocks of independent episodes"):
        replay(MOVING, events_from(MOVING, 60))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"events": "quotes.csv"}, "quotes.csv"),
        ({"events": None}, "no data"),
        ({"size": 100}, "gives the size itself"),
        ({"taker_fee": "3 cents"}, "currency per share"),
        ({"env": "v2"}, "LOBReplay-v1"),
        ({"policies": [len]}, "by name"),
        ({"policies": {"bad": lambda obs: np.full(len(obs), 7)}}, "action 7"),
        ({"episodes": 5}, "even number"),
    ],
)
def test_bad_arguments_are_named(options, message):
    with pytest.raises(InputError, match=message):
        replay(MOVING, **{"events": events_from(MOVING, 2000)} | options)
