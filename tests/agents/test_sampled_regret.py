import csv
import json

import numpy as np
import pytest
from cases import LIMIT, MARKET, VALUES, always, arbitrary_policy, reference, tiny
from sb3_contrib import RecurrentPPO
from stable_baselines3 import PPO

import agents
import exact
import lobenv
from agents import estimate_regret
from agents.evaluation import episodes
from agents.tracks.tracks import TRACKS
from lobtactic.reports import comparison as report

QUICK = ("paper", "alone", "realism/latency")


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=() if name in QUICK else pytest.mark.slow) for name in VALUES]
)
def test_the_estimate_agrees_with_the_exact_regret(name):
    config, known = reference(name), VALUES[name]
    policies = {**agents.baselines(), "arbitrary": arbitrary_policy(3), "optimal": exact.solve(config)}
    values = known | {"arbitrary": exact.evaluate(config, policies["arbitrary"], tolerance=1e-5).value}
    for policy in policies:
        estimate = estimate_regret(config, policies[policy])
        allowed = 4 * estimate.error + 2 * known["tolerance"]
        assert abs(estimate.regret - (known["optimal"] - values[policy])) < allowed, policy
        assert abs(estimate.value - values[policy]) < allowed, policy


def test_the_error_is_the_spread_over_seeds():
    estimates = [estimate_regret(tiny(), arbitrary_policy(0), 100, seed) for seed in range(60)]
    spread = np.std([estimate.regret for estimate in estimates])
    assert spread == pytest.approx(np.mean([estimate.error for estimate in estimates]), rel=0.25)
    assert estimates[0] == estimate_regret(tiny(), arbitrary_policy(0), np.int64(100), np.int64(0))


def test_scoring_in_parts_changes_nothing(monkeypatch):
    whole = estimate_regret(tiny(), arbitrary_policy(0), 100)
    monkeypatch.setattr(episodes, "_DECISIONS_KEPT", 1)
    monkeypatch.setattr(exact.solution, "_KEPT_BYTES", 0)
    assert estimate_regret(tiny(), arbitrary_policy(0), 100).regret == pytest.approx(whole.regret)


@pytest.mark.parametrize("arguments", [{"episodes": 1}, {"episodes": 2.5}, {"seed": -1}])
def test_bad_numbers_are_refused(arguments):
    with pytest.raises(lobenv.InputError, match=f"{next(iter(arguments))} = "):
        estimate_regret(tiny(), always(MARKET), **arguments)


class CrossesAtItsSecondStep:
    def predict(self, obs, state=None, episode_start=None, deterministic=True):
        steps = np.ones(len(obs)) if state is None else state + 1
        return np.where(steps == 2, MARKET, LIMIT), steps


def by_the_clock(obs):
    return np.where(lobenv.decode(tiny(), obs).time_left == 2, MARKET, LIMIT)


def test_a_function_that_remembers_by_row_keeps_its_rows_and_sees_no_finished_episode():
    class CrossesAfterAThinAsk:
        def predict(self, obs, state=None):
            thin = lobenv.decode(tiny(), obs).opposite == 1
            return np.where(np.zeros_like(thin) if state is None else state, MARKET, LIMIT), thin

    last = {}

    def remembering(obs):
        state = lobenv.decode(tiny(), obs)
        assert state.left.all()
        actions, last["thin"] = CrossesAfterAThinAsk().predict(
            obs, None if state.time_left.min() == 3 else last["thin"]
        )
        return actions

    assert estimate_regret(tiny(), remembering, 200) == estimate_regret(tiny(), CrossesAfterAThinAsk(), 200)


@pytest.fixture(scope="module")
def comparison():
    generator = np.random.default_rng(0)
    policies = {
        "remembers": CrossesAtItsSecondStep(),
        "clock": by_the_clock,
        "draws": lambda obs: generator.integers(3, size=len(obs)),
    }
    return agents.compare(tiny(), policies, episodes=4000)


@pytest.mark.parametrize(("name", "twin"), [("remembers", "clock"), ("draws", "random")])
def test_compare_samples_a_policy_that_has_no_exact_value(comparison, name, twin):
    found, known = comparison.policies[name], comparison.policies[twin]
    assert (found["method"], known["method"]) == ("sampled", "exact")
    assert 0 < abs(found["regret"] - known["regret"]) < 4 * found["error"] < 4 * found["monte_carlo"]["standard_error"]
    for key in ("value", "shortfall", "execution_time", "limit_share"):
        assert found[key] == pytest.approx(known[key], abs=0.05)
    (line,) = (line for line in str(comparison).splitlines() if line.startswith(name))
    assert line.endswith("sampled")
    assert line.count("±") == 2
    assert json.loads(json.dumps(comparison.to_dict()))["policies"][name] == found
    assert list(comparison.splits) == ["clock"]


@pytest.mark.slow
def test_the_report_marks_sampled_figures(comparison, tmp_path):
    report.write(comparison, "tiny", report.View.checked(tiny(), None, None, 0), tmp_path)
    assert "exact unless their method is sampled" in (tmp_path / "report.html").read_text()
    methods = [row["method"] for row in csv.DictReader((tmp_path / "results.csv").read_text().splitlines())]
    assert methods[:4] == ["exact", "sampled", "exact", "sampled"]


@pytest.mark.slow
def test_the_callback_samples_a_recurrent_model_and_leaves_its_training_alone():
    def trained(callback):
        options = {"gamma": 1.0, "n_steps": 4, "batch_size": 8, "n_epochs": 1, "policy_kwargs": {"lstm_hidden_size": 8}}
        return RecurrentPPO("MlpLstmPolicy", agents.make_vec_env(tiny(), 2), seed=0, **options).learn(16, callback)

    callback = agents.RegretCallback(tiny(), every=np.int64(8))
    model = trained(callback)
    last, estimate = callback.history[-1], estimate_regret(tiny(), model, deterministic=False)
    assert last["method"] == "sampled"
    assert (last["sampled_regret"], last["sampled_error"]) == pytest.approx((estimate.regret, estimate.error))
    np.testing.assert_array_equal(model.policy.parameters_to_vector(), trained(None).policy.parameters_to_vector())
    played = agents.simulate(tiny(), model, 20_000, deterministic=False)
    assert abs(played.mean - estimate.value) < 4 * np.hypot(played.standard_error, estimate.error)


@pytest.mark.slow
def test_a_track_stands_for_a_config():
    track, join = TRACKS["hidden-place"], agents.baselines()["join"]
    expected = track.score(join, 100).regret
    assert estimate_regret(track, join, 100).regret == expected
    assert agents.compare(track.name, {"mine": join}, episodes=100).policies["mine"]["regret"] == expected
    callback = agents.RegretCallback(track)
    PPO("MlpPolicy", track.make_vec_env(2), gamma=1.0, n_steps=4, batch_size=8).learn(8, callback)
    assert [point["method"] for point in callback.history] == ["sampled"] * 2
