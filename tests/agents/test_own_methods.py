"""A researcher's own env, wrappers, learner and report."""

import json

import gymnasium as gym
import numpy as np
import pytest
from cases import LIMIT, MARKET, always, tiny
from stable_baselines3 import PPO
from stable_baselines3.common.monitor import Monitor

import agents
import exact
import lobenv
import lobtactic
from lobenv import InputError, ModelWarning

CONFIG = lobenv.load_config("paper", horizon=4)


class WithPrice(gym.Wrapper):
    """Shows the mid from `info`, which no function of the observations can, and pays ten times the reward."""

    def __init__(self, env):
        super().__init__(env)
        self.observation_space = gym.spaces.Box(-np.inf, np.inf, (env.observation_space.shape[0] + 1,), np.float32)

    def reset(self, **keywords):
        observation, info = self.env.reset(**keywords)
        return np.float32([*observation, info["mid"]]), info

    def step(self, action):
        observation, reward, *ends, info = self.env.step(action)
        return np.float32([*observation, info["mid"]]), 10 * reward, *ends, info


def cross_a_thin_ask(observations):
    return 1 + (lobenv.decode(CONFIG, observations[:, :9]).opposite <= 2)


def learned_in(env, callback=None):
    return PPO("MlpPolicy", env, gamma=1.0, n_steps=64, n_epochs=1, seed=0).learn(128, callback)


@pytest.mark.parametrize(
    "make",
    [
        lambda: gym.make("LOBTactic-v0", config=CONFIG),
        lambda: WithPrice(gym.make("LOBTactic-v0", config=CONFIG)),
        lambda: gym.make_vec("LOBTactic-v0", 3, config=CONFIG),
        lambda: gym.make_vec("LOBTactic-v0", 2, "sync", config=CONFIG),
        lambda: agents.make_vec_env(CONFIG, 3),
    ],
)
def test_an_env_stands_for_its_config(make):
    assert exact.solve(make()).value == exact.solve(CONFIG).value
    assert lobenv.load_config(make(), quantity=2) == lobenv.load_config(CONFIG, quantity=2)
    assert agents.train(make(), "q_learning", 100).training_record["config"]["task"]["horizon"] == 4


def test_an_env_that_no_config_can_stand_for_is_refused():
    with pytest.raises(InputError, match="none of lobtactic's"):
        exact.solve(gym.make("CartPole-v1"))
    with pytest.raises(InputError, match="128 markets"):
        exact.solve(gym.make("LOBTacticMarkets-v0"))
    for learn in (agents.train, agents.make_vec_env):
        with pytest.raises(InputError, match="on other observations"):
            learn(gym.make("LOBTacticHidden-v0"))


def test_a_wrapped_policy_plays_the_very_episodes_and_is_paid_by_the_env():
    plain, wrapped = (agents.simulate(CONFIG, cross_a_thin_ask, 600, wrapper=one) for one in (None, WithPrice))
    assert np.allclose(plain.returns, wrapped.returns) and plain.returns.std() > 0.1
    estimate = agents.estimate_regret(CONFIG, cross_a_thin_ask, 600, wrapper=WithPrice)
    true = exact.solve(CONFIG).value - exact.evaluate(CONFIG, cross_a_thin_ask).value
    assert abs(estimate.regret - true) < 4 * estimate.error < true


def test_a_policy_sees_what_its_wrapper_shows():
    def cross_once_the_price_has_moved(observations):
        return np.where(observations[:, -1] != 0, MARKET, LIMIT)

    chasing, joining = (
        agents.simulate(CONFIG, policy, 600, wrapper=WithPrice).returns
        for policy in (cross_once_the_price_has_moved, always(LIMIT))
    )
    assert 0.02 < np.mean(chasing != joining) < 0.5


@pytest.mark.parametrize(
    ("wrapper", "message"),
    [
        (lambda env: gym.wrappers.TimeLimit(env, 1), "lots still to trade"),
        (lambda env: gym.make("LOBTactic-v0"), "does not hold just the env"),
        ("WithPrice", "Give a function or a class"),
    ],
)
def test_a_wrapper_that_changes_the_task_is_refused(wrapper, message):
    with pytest.raises(InputError, match=message):
        agents.estimate_regret(CONFIG, always(LIMIT), 50, wrapper=wrapper)


def test_a_wrapper_that_is_left_off_is_named():
    env = WithPrice(gym.make("LOBTactic-v0", config=CONFIG))
    with pytest.raises(InputError, match="wrapper=f"):
        agents.estimate_regret(env, learned_in(env), 50)
    with pytest.warns(ModelWarning, match="without the wrapper WithPrice"):
        agents.estimate_regret(env, always(LIMIT), 50)


def test_returns_are_paired_in_every_episode_and_the_result_still_unpacks():
    episodes, config = 20_000, tiny(horizon=3)
    late = agents.simulate(config, lambda seen: np.where(lobenv.decode(config, seen).own < 2, MARKET, LIMIT), episodes)
    mean, _, count = crossing = agents.simulate(config, always(MARKET), episodes)
    assert (mean, count) == (crossing.returns.mean(), len(crossing.returns))
    for part in (slice(2000), slice(-2000, None)):
        shuffled = np.mean(late.returns[part] == crossing.returns[part][::-1])
        assert np.mean(late.returns[part] == crossing.returns[part]) > shuffled + 0.05


def test_an_agent_of_the_hidden_env_is_scored_on_any_market():
    env = gym.make("LOBTacticHidden-v0", config=CONFIG)
    assert agents.estimate_regret(CONFIG, learned_in(env), 200).regret > 0
    widths = set()
    estimate = agents.estimate_regret(env, lambda seen: widths.add(seen.shape[1]) or np.full(len(seen), LIMIT), 2000)
    true = exact.solve(CONFIG).value - exact.evaluate(CONFIG, always(LIMIT)).value
    assert widths == {8} and abs(estimate.regret - true) < 4 * estimate.error


@pytest.mark.parametrize("env_id", ["LOBTacticHidden-v0", "LOBTacticMarkets-v0"])
def test_decode_reads_the_tracks_envs(env_id):
    env = gym.make(env_id)
    state = lobenv.decode(env, env.reset(seed=0, options={"start": {"own": 5, "opposite": 2}})[0])
    assert (state.own, state.opposite, state.ahead) == (5, 2, None if "Hidden" in env_id else 5)


@pytest.mark.parametrize("is_inside", [False, True])
def test_monitor_logs_the_regret_in_either_order(is_inside):
    env, logged = gym.make("LOBTactic-v0", config=CONFIG), lambda env: Monitor(env, info_keywords=("regret",))
    env = exact.RecordRegret(logged(env)) if is_inside else logged(exact.RecordRegret(env))
    env.reset(seed=0, options={"start": {"own": 1, "opposite": 9}})
    info = env.step(MARKET)[-1]
    assert info["episode"]["regret"] == info["regret"] > 0


@pytest.mark.slow
def test_a_comparison_from_python_gets_the_commands_report_with_its_learning_curve(tmp_path):
    env = WithPrice(gym.make("LOBTactic-v0", config=CONFIG))
    model = learned_in(env, agents.RegretCallback(env, 64, wrapper=WithPrice))
    policies = {"<mine>": model, "rule": cross_a_thin_ask}
    comparison = agents.compare(CONFIG, policies, episodes=300, wrapper={"<mine>": WithPrice})
    assert [comparison.policies[name]["method"] for name in policies] == ["sampled", "exact"]
    page = lobtactic.write_report(comparison, tmp_path).read_text()
    assert "Learning curves" in page and "&lt;mine&gt;" in page and "<mine>" not in page
    assert [point["steps"] for point in json.loads((tmp_path / "results.json").read_text())["curves"]["<mine>"]] == [
        0,
        64,
        128,
    ]
    with pytest.raises(InputError, match="overwrite=True"):
        lobtactic.write_report(comparison, tmp_path)


def test_a_sweep_takes_a_function_and_knows_when_it_has_changed(tmp_path):
    def plan(limit):
        def threshold(config, seed, lots):
            return lambda seen: 1 + (lobenv.decode(config, seen).opposite <= min(lots, limit))

        return {"configs": [CONFIG], "algorithms": [threshold], "seeds": [0], "settings": {"lots": [0, 2]}}

    groups = agents.sweep(plan(9), tmp_path, jobs=1)["groups"]
    values = [exact.evaluate(CONFIG, policy).value for policy in (always(LIMIT), cross_a_thin_ask)]
    assert [group["optimal"] - group["regret"]["median"] for group in groups] == pytest.approx(values)
    messages = []
    agents.sweep(plan(9), tmp_path, jobs=1, announce=messages.append)
    assert messages == ["2 runs, 2 of them finished already."]
    with pytest.raises(InputError, match="code"):
        agents.sweep(plan(1), tmp_path, jobs=1)


def test_a_sweep_file_cannot_name_a_function(tmp_path):
    (tmp_path / "sweep.toml").write_text('configs = ["paper"]\nalgorithms = ["os.getcwd"]')
    with pytest.raises(InputError, match="Use one of ppo"):
        agents.sweep(tmp_path / "sweep.toml", tmp_path / "runs")


@pytest.mark.parametrize("score", [agents.simulate, agents.estimate_regret])
def test_a_count_that_would_never_end_is_refused_at_once(score):
    with pytest.raises(InputError, match="Use at most"):
        score(CONFIG, always(LIMIT), 10**13)
