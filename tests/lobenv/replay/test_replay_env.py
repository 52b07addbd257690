"""The replay's envs: their interface, their observations and what they refuse."""

import copy
import pickle
from dataclasses import replace

import gymnasium as gym
import numpy as np
import polars as pl
import pytest
from cases import ROOT, assert_plays_as_single_envs
from gymnasium.error import ResetNeeded
from gymnasium.utils.env_checker import check_env
from replayed_markets import FIRST, config_of
from stable_baselines3.common.env_checker import check_env as check_env_for_sb3
from vendor_files import OPEN, events_of, random_stream, stream_of, write_lobster

from lobenv import InputError, ModelWarning
from lobenv.replay import features

CANCEL, LIMIT, MARKET = range(3)


def random_env(stream=None, version=0, **options):
    data = events_of(random_stream(600) if stream is None else stream)
    return gym.make(
        f"LOBReplay-v{version}", **{"config": config_of(tick_size=0.01), "data": data, "markout": 1} | options
    )


@pytest.mark.parametrize("decisions", ["fixed", "event"])
@pytest.mark.parametrize("version", [0, 1])
def test_nothing_before_the_end_depends_on_the_future(decisions, version):
    stream, rng, compared = random_stream(600), np.random.default_rng(0), 0
    task = {"quantity": 3, "utility": "exponential", "decisions": decisions, "version": version}
    env = random_env(stream, **task)
    for seed in range(40):
        observation, info = env.reset(seed=seed)
        start, actions, steps = info["start_time"], rng.choice(2, 200, p=[0.1, 0.9]), []
        while not (step := env.step(actions[len(steps)]))[2]:
            steps.append(step)
        steps = steps[: rng.integers(len(steps) + 1)]
        now = start + round(steps[-1][4]["time"] * 1e9) if steps else start
        other_future = random_stream(600, seed + 1, now + 1)
        twin = random_env(pl.concat([stream.filter(pl.col("time") <= now), other_future]), **task)
        assert np.array_equal(twin.reset(options={"time": start})[0], observation)
        for action, step in zip(actions, steps, strict=False):
            np.testing.assert_equal(twin.step(action), step)
        compared += len(steps)
    assert compared > 15


def test_lots_and_cash_are_conserved():
    env, rng = (
        random_env(quantity=3, config=config_of(tick_size=0.01, lot_size=70, taker_fee=0.1)),
        np.random.default_rng(0),
    )
    for seed in range(50):
        env.reset(seed=seed)
        fills, ended = [], False
        while not ended:
            observation, _, ended, _, info = env.step(rng.choice(3, p=[0.05, 0.9, 0.05]))
            assert observation in env.observation_space
            fills += info["fills"]
        assert sum(fill["lots"] for fill in fills) == pytest.approx(3)
        assert sum(fill["lots"] * (fill["price"] + fill["fee"]) for fill in fills) == pytest.approx(info["shortfall"])


def test_episodes_keep_within_a_segment_and_start_at_the_configs_spread():
    stream = random_stream(600).with_columns(segment=(pl.int_range(pl.len()) // 100).cast(pl.Int32))
    env = random_env(stream)
    for seed in range(100):
        start = env.reset(seed=seed)[1]["start_time"]
        book = stream.filter(pl.col("time") <= start).row(-1, named=True)
        assert book["ask"] - book["bid"] == pytest.approx(0.01)
        assert stream.filter(segment=book["segment"])["time"].max() >= start + 5 * 10**9


@pytest.mark.filterwarnings("ignore:.*out of date")
@pytest.mark.filterwarnings("error")
def test_the_checkers_pass_and_the_spaces_are_the_simulators(tmp_path):
    env = random_env(data=write_lobster(random_stream(600), tmp_path), render_mode="rgb_array")
    check_env(env.unwrapped)
    check_env_for_sb3(env)
    simulator = gym.make("LOBTactic-v0", config=env.unwrapped.config)
    assert (env.observation_space, env.action_space) == (simulator.observation_space, simulator.action_space)
    for one in (env, simulator):
        one.reset(seed=0)
    assert set(env.step(MARKET)[4]) == {"markout", "start_time", *simulator.step(MARKET)[4]}


def test_a_copy_goes_on_alike():
    env = random_env(quantity=3, render_mode="ansi")
    env.reset(seed=1)
    env.step(CANCEL)
    copies = [copy.deepcopy(env), pickle.loads(pickle.dumps(env))]
    step = env.step(LIMIT)
    for twin in copies:
        np.testing.assert_equal(twin.step(LIMIT), step)
        assert twin.render() == env.render()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"data": None}, "needs a config and data"),
        ({"config": config_of()}, "tick_size = 1, but the data's prices move in steps of 0.01"),
        ({"config": config_of(tick_size=0.001)}, "prices move in steps of 0.01, from the price 25"),
        ({"horizon": 1000}, "need 1001 seconds of unbroken trading"),
        ({"markout": -1}, "markout = -1"),
        ({"start": {"own": 1, "opposite": 1}}, "starts from the recorded one"),
    ],
)
def test_what_cannot_be_replayed_is_refused(options, message):
    with pytest.raises(InputError, match=message):
        random_env(**options)


def test_a_config_of_another_scale_is_warned_of():
    with pytest.warns(ModelWarning, match="queues are within 10 lots of 1 for only 0%"):
        random_env(config=config_of(tick_size=0.01, lot_size=1))


def test_misuse_is_refused():
    env = random_env()
    with pytest.raises(ResetNeeded, match="before reset"):
        env.step(LIMIT)
    for options in ({"time": 5}, {"time": 2**70}, {"time": "noon"}, {"start": 1}):
        with pytest.raises(InputError, match="time"):
            env.reset(options=options)
    env.reset(seed=0)
    with pytest.raises(InputError, match="action = 3"):
        env.step(3)
    env.step(MARKET)
    with pytest.raises(ResetNeeded, match="after the end"):
        env.step(LIMIT)


@pytest.mark.parametrize("benchmark", ["long_run", "arrival"])
def test_marked_and_terminal_returns_are_equal_episode_by_episode(benchmark):
    steps = []
    for reward in ("terminal", "marked"):
        options = {"config": config_of(tick_size=0.01, lot_size=70), "data": events_of(random_stream(600))}
        envs = gym.make_vec(
            "LOBReplay-v0", 50, **options, quantity=3, waiting_cost=0.1, benchmark=benchmark, reward=reward
        )
        envs.reset(seed=0)
        steps.append(list(zip(*(envs.step(np.full(50, LIMIT))[1:3] for _ in range(20)), strict=True)))
    (terminal, ended), (marked, _) = steps
    np.testing.assert_allclose(*(np.cumsum(paid, axis=0)[np.array(ended)] for paid in (terminal, marked)), atol=1e-10)
    assert np.abs(np.subtract(terminal, marked)).max() > 1


@pytest.mark.parametrize("mode", list(gym.vector.AutoresetMode))
@pytest.mark.parametrize("env_id", ["LOBReplay-v0", "LOBReplay-v1"])
def test_the_vector_env_plays_as_single_envs_do(mode, env_id):
    options = {"config": config_of(tick_size=0.01), "data": events_of(random_stream(600)), "markout": 1, "count": 12}
    assert_plays_as_single_envs(env_id, mode, **options, quantity=2, latency=0.1, utility="loss_averse", aversion=2)


@pytest.mark.parametrize(("side", "sign"), [("buy", 1), ("sell", -1)])
def test_v1_observes_true_sizes_the_spread_and_the_signals(side, sign):
    rows = [FIRST, (1000, 10, 13, 300, 50, 0, 400), (60_000, *FIRST[1:])]
    alpha = pl.DataFrame({"time": [OPEN + ms * 10**6 for ms in (0, 1700, 1800)], "value": [5.0, 7.0, -99.0]})
    events = replace(events_of(stream_of(rows)), signals={"alpha": alpha})
    env = gym.make("LOBReplay-v1", data=events, size=100, horizon=4, interval=1, latency=0.3, side=side)
    assert env.reset(options={"time": OPEN})[0][features.FIRST_SUM :].tolist() == [0] * 10
    env.step(CANCEL)
    seen, (own, opposite) = env.step(CANCEL)[0], (3, 0.5)[::sign]
    assert np.sinh(seen[features.TRUE_AHEAD : features.COVER]) == pytest.approx([own, own, opposite])
    assert seen[features.COVER : features.FIRST_SUM] == pytest.approx([min(opposite, 1), np.log(3), sign * 2.5 / 3.5])
    # The ask lost 4 lots to a buyer and the mid rose by 1, one decision ago. The last forecast is not yet known.
    sums = np.outer([4 / 3.5, 4 / 3.5, 1], [2 ** (-1 / life) for life in (1, 5, 30)])
    assert np.sinh(seen[features.FIRST_SUM :]) == pytest.approx(sign * np.append(sums, 1), rel=1e-5)


@pytest.mark.filterwarnings("error")
def test_v1_passes_the_checkers_with_no_config():
    env = gym.make("LOBReplay-v1", data=events_of(random_stream(600)), size=150, horizon=4, render_mode="ansi")
    check_env(env.unwrapped)
    check_env_for_sb3(env)


def test_a_batch_of_version_0_2_goes_on():
    options = {"config": config_of(tick_size=0.01), "data": events_of(random_stream(600)), "markout": 1, "quantity": 3}
    envs, twin = (gym.make_vec("LOBReplay-v0", 30, autoreset_mode="SameStep", **options) for _ in range(2))
    envs.reset(seed=0)
    twin.reset(seed=1)
    observations = envs.step(np.full(30, LIMIT))[0]
    episodes = envs.unwrapped._batch.episodes
    with np.load(ROOT / "tests" / "stored" / "checkpoint-1-on-data.npz") as archive:
        kept = list(archive["progress/episodes"].dtype.names)
    assert np.array_equal(twin.unwrapped._batch.restore(episodes[kept]), observations)
    np.testing.assert_equal(*(one.step(np.full(30, CANCEL))[:3] for one in (envs, twin)))


def test_a_few_quotes_off_the_grid_leave_a_spread_of_a_tick():
    stream = random_stream(600).with_columns(
        ask=pl.when(pl.int_range(pl.len()) == 50).then(pl.col("bid") + 0.004).otherwise("ask")
    )
    assert random_env(stream, version=1).reset(options={"time": stream["time"][50]})[0][features.SPREAD] == 0
