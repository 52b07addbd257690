"""A large order in the simulator: lots, cash and rewards against a ledger kept from the fills."""

import gymnasium as gym
import numpy as np
import pytest
from cases import LIMIT, MARKET, assert_plays_as_single_envs, reference, small_large_orders, tiny
from hypothesis import given, settings
from hypothesis import strategies as st

import lobenv

pytestmark = pytest.mark.filterwarnings("ignore:A resting order of")


@settings(max_examples=40)
@given(small_large_orders(), st.sampled_from(["buy", "sell"]), st.sampled_from(["terminal", "marked"]))
def test_lots_and_cash_are_conserved(config, side, reward):
    config = lobenv.load_config(config, side=side, reward=reward)
    task, sign, move = config.task, 1 if side == "buy" else -1, lobenv.analyse_market(config).long_run_move
    env, generator = gym.make("LOBTactic-v0", config=config).unwrapped, np.random.default_rng(0)
    env.reset(seed=0)
    for _ in range(15):
        env.reset()
        left, paid, time, mid, ended = task.quantity, 0.0, 0.0, 0.0, False
        while not ended:
            marked_before = (task.quantity * (task.benchmark == "long_run") - left) * sign * mid - paid
            observation, found, ended, _, info = env.step(generator.choice(3, p=[0.1, 0.65, 0.25]))
            cost = task.waiting_cost * task.quantity * (info["time"] - time)
            for fill in info["fills"]:
                order = left if fill["reason"] == "deadline" else min(task.largest_order, left)
                assert fill["lots"] == order or (fill["reason"] == "limit" and 0 < fill["lots"] < order)
                cost += task.inventory_cost * left**2 * (fill["time"] - time)
                paid += fill["lots"] * (sign * fill["price"] + fill["fee"])
                left, time = left - fill["lots"], fill["time"]
            cost += task.inventory_cost * left**2 * (info["time"] - time)
            state, time, mid = lobenv.decode(config, observation), info["time"], info["mid"]
            assert (state.left, ended) == (left, left == 0)
            assert state.resting <= min(task.largest_order, left)
            gain = (task.quantity * (task.benchmark == "long_run") - left) * sign * mid - paid
            if ended:
                gain += task.quantity * (task.benchmark == "long_run") * move[state.own - 1, state.opposite - 1]
                assert (info["gain"], info["shortfall"]) == pytest.approx((gain, paid))
            assert found == pytest.approx(
                (gain - marked_before if reward == "marked" else gain * ended) - cost, abs=1e-9
            )


def test_a_partly_filled_clip_is_not_topped_up_and_a_filled_one_waits_for_the_next_limit_order():
    only_sellers = {"max_queue": 8, "limit_rate": 0, "cancel_rate": 0, "market_rate": 1.0}
    config = tiny(only_sellers | {"regeneration": [{"move": 0, "emptied": 1}]}, quantity=9, clip=3, horizon=50)
    envs = gym.make_vec("LOBTactic-v0", 500, config=config)
    before, seen = lobenv.decode(config, envs.reset(seed=0)[0]), set()
    for _ in range(4):
        observations, _, ended, _, info = envs.step(np.full(500, LIMIT))
        after = lobenv.decode(config, observations)
        rested = np.where(before.resting > 0, before.resting, np.minimum(before.left, 3))
        np.testing.assert_array_equal(after.resting[~ended], (rested - info["limit_lots"])[~ended])
        before, seen = after, seen | set(after.resting.tolist())
    assert seen == {0, 1, 2, 3}


def test_a_market_order_sends_one_clip_and_the_picture_shows_the_clip_that_rests():
    start = {"own": 2, "opposite": 1, "ahead": 1}
    env = gym.make("LOBTactic-v0", config=tiny({"impact": 0.5}, quantity=5, clip=2, start=start), render_mode="ansi")
    env.reset(seed=0)
    assert "5 left" in env.render() and "| o##o\n" in env.render()
    *_, ended, _, info = env.step(MARKET)
    assert (ended, [(fill["lots"], fill["price"]) for fill in info["fills"]]) == (False, [(2, 1.0)])


@pytest.mark.parametrize("name", ["late", "event"])
def test_the_batch_plays_as_single_envs(name):
    config = reference(f"clips/{name}", horizon=4, inventory_cost=0.01)
    assert_plays_as_single_envs("LOBTactic-v0", gym.vector.AutoresetMode.SAME_STEP, 10, config=config)
