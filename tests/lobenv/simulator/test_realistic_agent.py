"""Marked rewards, no footprint and latency, in the simulator."""

import gymnasium as gym
import numpy as np
import pytest
from cases import CANCEL, LIMIT, MARKET, reference, tiny
from scipy import stats

import lobenv


def steps_of(config, count=300, steps=60, odds=(0.2, 0.75, 0.05)):
    """Observations before and after, actions, rewards and ends, each `[step, env]`, under seeded random actions."""
    envs, generator = gym.make_vec("LOBTactic-v0", count, config=config), np.random.default_rng(0)
    observations, actions = [envs.reset(seed=0)[0]], generator.choice(3, (steps, count), p=odds)
    after, rewards, ended, *_ = zip(*map(envs.step, actions), strict=True)
    return np.array([*observations, *after[:-1]]), np.array(after), actions, np.array(rewards), np.array(ended)


@pytest.mark.parametrize("benchmark", ["long_run", "arrival"])
@pytest.mark.parametrize("name", ["general", "event", "realism/unseen-late"])
def test_marked_and_terminal_returns_are_equal_episode_by_episode(name, benchmark):
    *_, terminal, ended = steps_of(reference(name, benchmark=benchmark))
    *_, marked, marked_ended = steps_of(reference(name, benchmark=benchmark, reward="marked"))
    np.testing.assert_array_equal(ended, marked_ended)
    np.testing.assert_allclose(marked.cumsum(axis=0)[ended], terminal.cumsum(axis=0)[ended], atol=1e-10)
    assert ended.sum() > 1000 and np.abs(marked - terminal).max() > 1


@pytest.mark.parametrize(("reward", "is_markov"), [("marked", True), ("terminal", False)])
def test_only_a_marked_reward_forgets_earlier_price_moves(reward, is_markov):
    config = tiny(quantity=2, benchmark="arrival", footprint=False, reward=reward)
    before, _, actions, rewards, ended = steps_of(config, odds=(0.7, 0, 0.3))
    crossed = (actions == MARKET) & ended & (lobenv.decode(config, before).opposite == 2)
    assert (np.ptp(rewards[crossed]) == 0) == is_markov


@pytest.mark.parametrize("footprint", [False, True])
def test_the_law_of_the_queues_depends_on_the_policy_only_with_a_footprint(footprint):
    # With so many lots, only a move of the price through the order could end an episode, and this price never falls.
    market = {"max_queue": 4, "market_sizes": [0.5, 0.5], "regeneration": [{"move": 0, "emptied": 3}]}
    config, counts = tiny(market, quantity=40, footprint=footprint), []
    for seed, plan in enumerate([(CANCEL, CANCEL), (LIMIT, LIMIT), (LIMIT, CANCEL), (LIMIT, MARKET)]):
        envs = gym.make_vec("LOBTactic-v0", 20_000, config=config)
        envs.reset(seed=seed)
        book = lobenv.decode(config, [envs.step(np.full(20_000, action))[0] for action in plan][-1])
        counts.append(np.bincount(5 * book.own + book.opposite, minlength=25))
    counts = np.array(counts)
    assert (stats.chi2_contingency(counts[:, counts.any(axis=0)]).pvalue > 0.01) != footprint


def test_with_no_footprint_the_same_seed_gives_the_same_market_whatever_the_agent_does():
    config, paths = reference("realism/no-footprint", horizon=20), []
    for action in (CANCEL, LIMIT):
        envs = gym.make_vec("LOBTactic-v0", 500, config=config)
        envs.reset(seed=0)
        observations, _, ended, _, infos = zip(*(envs.step(np.full(500, action)) for _ in range(9)), strict=True)
        book = lobenv.decode(config, np.array(observations))
        paths.append(np.stack([book.own, book.opposite, [info["mid"] for info in infos]], axis=-1))
    still_resting = ~np.logical_or.accumulate(ended)
    np.testing.assert_array_equal(paths[0][still_resting], paths[1][still_resting])
    assert np.abs(paths[1][still_resting][:, 2]).max() >= 3


def test_a_late_market_order_trades_when_it_lands_unless_the_resting_order_fills_first():
    envs = gym.make_vec("LOBTactic-v0", 2000, config=tiny(latency=0.5, start={"own": 1, "opposite": 2, "ahead": 0}))
    envs.reset(seed=0)
    *_, ended, _, info = envs.step(np.full(2000, MARKET))
    crossed = info["market_lots"] == 1
    assert ended.all() and (info["time"][crossed] == 0.5).all() and (info["time"][~crossed] < 0.5).all()
    assert np.mean(crossed) == pytest.approx(np.exp(-0.5 * 0.5), abs=0.08)
