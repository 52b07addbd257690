import copy
import importlib
import json
import math
import pickle
import warnings

import gymnasium as gym
import numpy as np
import pytest
from cases import CANCEL, LIMIT, MARKET, VALUES, reference, tiny
from gymnasium.error import ResetNeeded
from gymnasium.utils.env_checker import check_env
from scipy import stats
from stable_baselines3.common.env_checker import check_env as sb3_check_env

import lobenv
from lobenv.model.outcomes import make_books, receive_orders
from lobenv.model.rules import NEITHER, OPPOSITE, OWN
from lobenv.model.tables import ORDER
from lobenv.simulator import streams


def make(config="default", **options):
    return gym.make("LOBTactic-v0", config=config, **options)


@pytest.mark.parametrize("name", ["default", "event", "loss-averse"])
@pytest.mark.parametrize("render_mode", [None, "ansi", "rgb_array"])
def test_both_checkers_pass_with_no_warning(name, render_mode):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        warnings.filterwarnings("ignore", "A resting order of")
        check_env(make(reference(name), render_mode=render_mode))
        sb3_check_env(make(reference(name), render_mode=render_mode), skip_render_check=False)


@pytest.mark.parametrize(
    ("book", "order", "after", "happened", "emptied"),
    [
        ((2, 2, 0, 3, 2), (OWN, LIMIT, 1), (2, 2, 1, 3, 2), True, NEITHER),
        ((2, 2, 0, 3, 2), (OWN, LIMIT, 2), (2, 2, 0, 3, 2), False, NEITHER),
        ((2, 2, 1, 3, 2), (OWN, CANCEL, 2), (1, 2, 0, 3, 2), True, NEITHER),
        ((2, 2, 1, 3, 2), (OWN, CANCEL, 9), (0, 2, 0, 3, 2), True, NEITHER),
        ((0, 2, 0, 3, 2), (OWN, CANCEL, 1), (0, 2, 0, 3, 2), False, NEITHER),
        ((1, 2, 2, 3, 2), (OWN, MARKET, 2), (0, 1, 2, 3, 1), True, NEITHER),
        ((1, 2, 2, 3, 2), (OWN, MARKET, 4), (0, 0, 1, 3, 0), True, NEITHER),
        ((1, 2, 2, 3, 2), (OWN, MARKET, 5), (0, 0, 0, 3, 0), True, OWN),
        ((2, 0, 0, 3, 2), (OWN, CANCEL, 3), (0, 0, 0, 3, 2), True, OWN),
        ((1, 2, 0, 3, 2), (OPPOSITE, LIMIT, 3), (1, 2, 0, 3, 2), False, NEITHER),
        ((1, 2, 0, 3, 2), (OPPOSITE, CANCEL, 4), (1, 2, 0, 0, 2), True, OPPOSITE),
    ],
)
def test_the_rules_order_by_order(book, order, after, happened, emptied):
    found = receive_orders(make_books(*book), np.array(order, ORDER), 5)
    assert tuple(column.item(0) for column in found) == (after, happened, emptied)


@pytest.mark.parametrize("side", ["buy", "sell"])
@pytest.mark.parametrize("name", [name for name in VALUES if name != "es-rough"])
def test_rewards_match_a_ledger_of_cash_and_lots(name, side):
    config = reference(name, side=side)
    task, market, sign = config.task, config.market, 1 if side == "buy" else -1
    k, move = task.aversion, lobenv.analyse_market(config).long_run_move
    f = {
        "identity": lambda g: g,
        "loss_averse": lambda g: min(g, k * g),
        "exponential": lambda g: (1 - math.exp(-k * g)) / k,
    }
    env, generator = make(config), np.random.default_rng(0)
    env.reset(seed=0)
    for _ in range(150):
        state, cash, lots, mid, ended = lobenv.decode(config, env.reset()[0]), 0.0, 0, 0.0, False
        while not ended:
            action, before, time = generator.choice(3, p=[0.15, 0.8, 0.05]), state, task.horizon - state.time_left
            observation, reward, ended, truncated, info = env.step(action)
            state = lobenv.decode(config, observation)
            for fill in info["fills"]:
                assert fill["fee"] == (market.maker_fee if fill["reason"] == "limit" else market.taker_fee)
                assert time - 1e-5 <= fill["time"] <= info["time"]
                cash -= fill["lots"] * (sign * fill["price"] + fill["fee"])
                lots += fill["lots"]
            for reason in ("limit", "market", "deadline"):
                assert info[f"{reason}_lots"] == sum(fill["lots"] for fill in info["fills"] if fill["reason"] == reason)
            if action == MARKET and not task.latency:
                premium = market.spread / 2 + market.impact * max(before.left - before.opposite, 0)
                assert [fill["price"] for fill in info["fills"]] == [pytest.approx(mid + sign * premium)]
            mid = info["mid"]
            assert (state.left, ended, truncated) == (task.quantity - lots, lots == task.quantity, False)
            assert observation in env.observation_space
            expected = -task.waiting_cost * task.quantity * (info["time"] - time)
            if ended:
                bid, ask = (state.own, state.opposite)[::sign]
                gain = cash + (task.benchmark == "long_run") * sign * lots * (mid + move[bid - 1, ask - 1])
                assert (info["gain"], info["shortfall"]) == pytest.approx((gain, -cash))
                assert info["execution_time"] == info["fills"][-1]["time"]
                expected += f[task.utility](gain)
            elif task.tracks_gain:
                assert state.gain == pytest.approx(
                    cash + sign * mid * (lots if task.benchmark == "long_run" else -state.left)
                )
            assert reward == pytest.approx(expected, abs=1e-7)


def test_a_given_start_decodes_to_lots_and_seconds():
    env = make("paper", quantity=2)
    state = lobenv.decode(env.config, env.reset(seed=0, options={"start": {"own": 5, "opposite": 2, "ahead": 1}})[0])
    assert vars(state) == {
        "ahead": 1,
        "resting": 2,
        "behind": 4,
        "own": 5,
        "opposite": 2,
        "left": 2,
        "time_left": 10,
        "gain": None,
    }
    assert lobenv.decode(env.config, env.reset()[0]).resting == 0
    with pytest.raises(lobenv.InputError, match="max_queue = 16"):
        env.reset(options={"start": {"own": 17, "opposite": 2}})
    with pytest.raises(lobenv.InputError, match="The only option is 'start'"):
        env.reset(options={"strat": "stationary"})
    with pytest.raises(lobenv.InputError, match=r"shape \(4,\)"):
        lobenv.decode("paper", np.zeros(4))


def test_the_deadline_comes_after_a_short_last_interval():
    env = make(tiny(horizon=2.5))
    env.reset(seed=0)
    infos = [env.step(CANCEL)[4] for _ in range(3)]
    assert [(info["time"], info["deadline_lots"]) for info in infos] == [(1, 0), (2, 0), (2.5, 1)]


def test_info_is_a_dict_of_plain_values_whose_last_keys_come_only_at_the_end():
    env = make("paper")
    start = {"limit_lots": 0, "market_lots": 0, "deadline_lots": 0, "mid": 0.0, "time": 0.0}
    assert repr(env.reset(seed=0)[1]) == repr(start)
    first, last = env.step(CANCEL)[4], env.step(MARKET)[4]
    assert (first["fills"], set(first)) == ([], {*start, "fills"})
    assert set(last) - set(first) == {"gain", "shortfall", "execution_time"}
    assert last["fills"] == [{"time": 1.0, "lots": 1, "price": first["mid"] + 0.5, "fee": 0.0, "reason": "market"}]
    assert json.loads(json.dumps(last)) == pickle.loads(pickle.dumps(last)) == last


def test_an_old_gymnasium_is_refused_with_the_version_that_is_needed(monkeypatch):
    monkeypatch.delattr(gym.vector, "AutoresetMode")
    with pytest.raises(ImportError, match=r"gymnasium>=1\.1"):
        importlib.reload(lobenv.envs)


def play(env, steps=60):
    trajectory = []
    for _ in range(steps):
        observation, reward, ended, _, info = env.step(LIMIT)
        trajectory.append((observation.tolist(), reward, info))
        if ended:
            env.reset()
    return trajectory


def test_a_seed_gives_one_trajectory_even_after_a_reset_in_mid_episode():
    env, runs = make(), []
    for seed in (3, 3, 4):
        env.reset(seed=seed)
        runs.append(play(env))
    assert runs[0] == runs[1] != runs[2]


@pytest.mark.parametrize("duplicate", [copy.deepcopy, lambda env: pickle.loads(pickle.dumps(env))])
def test_a_copy_made_in_mid_episode_goes_on_identically(duplicate):
    env = make()
    env.reset(seed=0)
    play(env, 3)
    twin = duplicate(env)
    assert play(twin) == play(env)


@pytest.mark.parametrize("action", [3, -1, 2**70, 1.0, "1", None, [1], np.array([0, 1])])
def test_a_bad_action_is_refused_and_changes_nothing(action):
    env, untouched = make(), make()
    env.reset(seed=0), untouched.reset(seed=0)
    with pytest.raises(lobenv.InputError, match=r"action = .*Use 0 \(cancel\)"):
        env.step(action)
    assert play(env, 5) == play(untouched, 5)


def test_steps_out_of_order_are_refused():
    env = make()
    with pytest.raises(ResetNeeded, match="before reset"):
        env.step(LIMIT)
    env.reset()
    env.step(np.array(MARKET))
    with pytest.raises(ResetNeeded, match="after the end"):
        env.step(LIMIT)


def test_both_render_modes_show_the_agents_place():
    def frame(mode, ahead, side="buy"):
        env = make(render_mode=mode, side=side, start={"own": 4, "opposite": 2, "ahead": ahead})
        env.reset()
        return env.render()

    assert frame("ansi", 1).splitlines()[1:] == ["ask   +0.5 | oo", "bid   -0.5 | o###ooo"]
    assert frame("ansi", 4, "sell").splitlines()[1:] == ["ask   +0.5 | oooo###", "bid   -0.5 | oo"]
    front, back = (np.nonzero((frame("rgb_array", ahead) == (240, 200, 30)).all(axis=2))[0] for ahead in (0, 4))
    assert front.min() > back.max()


def test_the_generator_is_numpys_sfc64_and_its_waits_are_exponential():
    theirs = np.random.SFC64(0)
    state, words = list(theirs.state["state"]["state"]), []
    for _ in range(2000):
        word, *state = map(np.uint64, streams.advance(*state))
        words.append(word)
    np.testing.assert_array_equal(words, theirs.random_raw(2000))
    words += [np.uint64(0), np.uint64(2**64 - 1)]
    waits = [streams.exponential(word) for word in words]
    np.testing.assert_allclose(
        waits, [-math.log(((int(word) >> 11) + 1) / 2**53) for word in words], atol=1e-13, rtol=0
    )
    assert stats.kstest(waits, "expon").pvalue > 0.01


def test_encode_gives_the_envs_own_observation_and_refuses_a_state_that_cannot_be():
    for start in ({"own": 5, "opposite": 2}, {"own": 5, "opposite": 2, "ahead": 1}):
        np.testing.assert_array_equal(lobenv.encode("default", **start), make(start=start).reset()[0])
    for change, message in (
        ({"own": 17}, "own = 17"),
        ({"ahead": 6}, "own - ahead = -1"),
        ({"left": 1.5}, "whole lots"),
    ):
        with pytest.raises(lobenv.InputError, match=message):
            lobenv.encode("default", **{"own": 5, "opposite": 2} | change)
