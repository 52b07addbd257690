"""The tracks: their scores, their baselines, and their way through `train`, `compare` and `sweep`."""

import json
from collections import Counter

import numpy as np
import pytest
from cases import LIMIT, ROOT, always, command
from stable_baselines3 import PPO
from stable_baselines3.common.callbacks import BaseCallback

import agents
import exact
import lobenv
from agents.adapter import LOBTacticVecEnv
from agents.learners.model_based import ModelBasedLearner
from agents.learners.settings import TUNED, Run, plan_run
from agents.learners.storage import learner_class
from agents.learners.summary import summarise
from agents.tracks import rules, tracks
from lobenv import ModelWarning
from lobenv.simulator.family import SPLITS, FamilyBatch, log_scales
from lobenv.simulator.hidden import HiddenBatch

FEW, HIDDEN, MARKETS = ALL = list(tracks.TRACKS.values())
SLOW_MARKETS = pytest.param(MARKETS, marks=pytest.mark.slow)


def weights(model):
    return learner_class(model.training_record["algo"]).weights_of(model)


class StopsHalfway(BaseCallback):
    def _on_step(self):
        return self.num_timesteps < 1000


def test_the_tracks_are_frozen():
    assert [(each.name, each.env_id, each.budgets) for each in ALL] == [
        ("few-samples", "LOBTactic-v0", (10_000, 100_000, 1_000_000)),
        ("hidden-place", "LOBTacticHidden-v0", (5_000_000,)),
        ("new-markets", "LOBTacticMarkets-v0", (5_000_000,)),
    ]
    with pytest.raises(lobenv.InputError, match="Did you mean 'hidden-place'"):
        tracks.track("hidden_place")
    for call in (agents.train, agents.compare, agents.make_vec_env, agents.tuned_keywords):
        with pytest.raises(lobenv.InputError, match="frozen, and takes no quantity"):
            call("few-samples", quantity=1)


@pytest.mark.parametrize("track", [FEW, HIDDEN, SLOW_MARKETS])
def test_a_sampled_score_agrees_with_the_exact_one(track):
    rows = agents.compare(track.name, {"mine": lambda obs: np.full((len(obs), 3), 1 / 3)}, episodes=3200).policies
    assert abs(rows["mine"]["regret"] - rows["random"]["regret"]) <= 4 * rows["mine"]["error"] + 1e-9
    assert rows["optimal"]["gap_closed"] == 1
    # Among the new markets are some in which another simple baseline beats join.
    assert rows["join"]["gap_closed"] == pytest.approx(-0.091 if track is MARKETS else 0, abs=1e-3)


def test_the_interval_is_as_wide_as_the_scores_scatter():
    scores = [HIDDEN.score(always(LIMIT), 300, seed) for seed in range(25)]
    half_width = np.mean([score.interval[1] - score.gap_closed for score in scores])
    assert np.std([score.gap_closed for score in scores], ddof=1) * 1.96 == pytest.approx(half_width, rel=0.3)
    assert HIDDEN.score(always(LIMIT), 300, 0) == scores[0] != HIDDEN.score(always(LIMIT), 300, 0, validation=True)


@pytest.mark.slow
@pytest.mark.parametrize(("split", "validation"), [("test", False), ("validation", True)])
def test_new_markets_scores_each_held_out_market_against_its_own_optimum(split, validation):
    configs = dict(zip(map(bytes, log_scales(SPLITS[split]).astype(np.float32)), MARKETS._markets(split), strict=True))
    solutions = {key: exact.solve(batch.configs[0]) for key, (batch, _) in configs.items()}
    default = exact.solve("default")
    best = MARKETS.score(lambda obs: solutions[bytes(obs[0, -3:])].predict(obs[:, :-3])[0], 800, validation=validation)
    assert best.gap_closed == pytest.approx(1)
    blind = MARKETS.score(lambda obs: default.predict(obs[:, :-3])[0], 8000, validation=validation)
    regret = np.mean([each.value - exact.evaluate(each.config, default).value for each in solutions.values()])
    assert abs(blind.regret - regret) < 4 * blind.error < regret


def test_a_policy_that_needs_the_place_is_refused_where_it_is_hidden():
    with pytest.raises(lobenv.InputError, match="this env shows quotes and its own fills"):
        HIDDEN.score(exact.solve("default"))


def test_the_filter_closes_most_of_the_gap_but_not_all():
    low, high = HIDDEN.score(HIDDEN.references()["filter"], 2000).interval
    assert 0.9 < low < high < 1


def test_the_first_guess_bounds_the_lots_ahead_and_is_mostly_near():
    batch, summary, excess = HiddenBatch(HIDDEN.config, 500), None, []
    batch.seed(0)
    observations = batch.begin()
    for _ in range(12):
        summary = summarise(observations, summary, 16)
        guess, episodes = np.expm1((summary[:, 8] + 1) * np.log(17) / 2), batch.episodes
        excess.append((guess - episodes["ahead"])[episodes["resting"] > 0])
        observations = batch.step(np.full(500, LIMIT)).observations
    assert np.concatenate(excess).min() > -1e-3
    assert np.concatenate(excess).mean() < 0.8


@pytest.mark.parametrize("algo", TUNED)
def test_no_run_passes_its_budget(algo):
    track = next((each for each in ALL if each.baseline == algo), FEW)
    for budget in track.budgets:
        run = plan_run(track, algo, 0, {"steps": budget})
        assert 0.95 * budget < -(-run.steps // run.rollout_size) * run.rollout_size <= budget
    assert plan_run(track, algo, 0, {}).settings["steps"] == track.budget


def test_an_agent_over_the_budget_gets_a_warning():
    solution = exact.solve("default")
    solution.num_timesteps = 1_000_001
    with pytest.warns(lobenv.ModelWarning, match="over the budget"):
        FEW.score(solution, 10)


@pytest.mark.parametrize(
    ("config", "algo", "message"),
    [("default", "model_based", "baseline of the track few"), ("hidden-place", "q_learning", "Use ppo_summary")],
)
def test_an_algorithm_is_refused_where_it_cannot_work(config, algo, message):
    with pytest.raises(lobenv.InputError, match=message):
        agents.train(config, algo)


@pytest.mark.parametrize(
    ("track", "algo"),
    [(HIDDEN, "ppo_summary"), (HIDDEN, "dqn"), pytest.param(MARKETS, "ppo_wide", marks=pytest.mark.slow)],
)
def test_a_run_on_a_track_resumes_and_remembers_its_track(track, algo, tmp_path):
    agents.train(track, algo, 2000, out=tmp_path, callback=StopsHalfway())
    resumed, loaded = agents.train(track.name, algo, 2000, out=tmp_path), agents.load_agent(tmp_path, track.name)
    np.testing.assert_equal(weights(resumed), weights(agents.train(track, algo, 2000)))
    np.testing.assert_equal(weights(loaded), weights(resumed))
    assert loaded.training_record["track"] == track.name
    with pytest.raises(lobenv.InputError, match="was made to observe"):
        agents.load_agent(tmp_path, "default")
    with pytest.raises(lobenv.InputError, match="differs in its track"):
        agents.train("default", "ppo", 2000, out=tmp_path)


@pytest.mark.slow
def test_the_model_based_learner_finds_a_market_that_it_was_never_told(monkeypatch):
    """It is given the config of `default`, and plays in quite another market."""
    rows = [{"move": 2, "emptied": 5, "other": 7}, {"move": 0, "emptied": 3}]
    prices = {"impact": 0.6, "maker_fee": -0.1, "taker_fee": 0.2}
    truth = lobenv.load_config(
        FEW.config, limit_rate=0.4, cancel_rate=0.25, market_rate=0.2, regeneration=rows, **prices
    )
    monkeypatch.setattr(Run, "new_batch", lambda run: tracks.Batch(truth, run.settings["n_envs"]))
    learner = ModelBasedLearner(plan_run(FEW, "model_based", 0, {}))
    learner.learn(lambda: None, None)
    fitted = learner.model.fitted.market
    for kind in ("limit", "cancel", "market"):
        np.testing.assert_allclose(*(each.rates(kind).sum(axis=2)[1:10] for each in (fitted, truth.market)), rtol=0.1)
    assert {key: getattr(fitted, key) for key in prices} == pytest.approx(prices, abs=0.05)
    assert {(row.move, row.emptied, row.other) for row in fitted.regeneration} == {(2, 5, 7), (0, 3, None)}
    assert agents.compare(truth, {"it": learner.model}, episodes=10).policies["it"]["gap_closed"] > 0.95


@pytest.mark.slow
@pytest.mark.parametrize("steps", [1, 200])
def test_the_model_based_learner_copes_with_almost_no_data_and_comes_back_from_disk(steps, tmp_path):
    model = agents.train(FEW, "model_based", steps, out=tmp_path, curve_points=2)
    assert FEW.score(agents.load_agent(tmp_path), 100) == FEW.score(model, 100)


@pytest.mark.parametrize(("track", "regret"), [(FEW, 0.0077), (HIDDEN, 0.0141)])
def test_a_stored_baseline_opens_and_plays_as_it_did(track, regret):
    agent = agents.load_agent(ROOT / f"tests/stored/agent-1-{track.baseline}.npz", track)
    assert track.score(agent, 500).regret == pytest.approx(regret, abs=2e-4)


@pytest.mark.slow
def test_the_commands_take_a_track(tmp_path):
    agents.train(HIDDEN, "ppo_summary", 500, out=tmp_path / "a")
    train = ("train", "hidden-place", "--algo", "ppo_summary", "--steps", 500, "--out", "a", "--episodes", 100)
    trained = json.loads(command(*train, "--json", cwd=tmp_path).stdout)
    assert list(trained["policies"]) == ["optimal", "filter", "ppo_summary", "join", "cross", "wait", "random"]
    assert json.loads((tmp_path / "a/results.json").read_text()) == trained
    compared = command("compare", "hidden-place", "a", "--episodes", 100, cwd=tmp_path).stdout
    assert f"{trained['policies']['ppo_summary']['gap_closed']:.3f}" in compared
    assert "only a bound" in compared
    for refused in (("compare", "few-samples", "a"), ("compare", "hidden-place", "--set", "task.quantity=1")):
        assert command(*refused, cwd=tmp_path).returncode == 2


@pytest.mark.slow
def test_a_sweep_scores_each_run_as_its_track_does(tmp_path):
    plan = {"configs": [FEW, "hidden-place", "new-markets"], "seeds": [0], "steps": 500}
    summary = agents.sweep(plan, tmp_path, jobs=1)
    for track, group in zip(ALL, summary["groups"], strict=True):
        agent = agents.load_agent(tmp_path / track.name / "ppo/seed-0")
        assert (group["config"], group["gap_closed"]["median"]) == (track.name, track.score(agent).gap_closed)
    assert agents.sweep(plan, tmp_path, jobs=1) == summary


class Joiner:
    def __init__(self, **stated):
        vars(self).update(stated)

    def predict(self, observations):
        return np.ones(len(observations), int)


@pytest.mark.parametrize(("steps", "budget"), [(10_000, 10_000), (10_001, 100_000), (500_123, 1_000_000), (None, None)])
def test_a_result_records_its_steps_its_budget_and_its_division(steps, budget):
    comparison = agents.compare("few-samples", {"mine": Joiner(num_timesteps=steps, knows="form")}, episodes=50)
    entries = {
        name: (one["steps"], one["budget"], one["knows"]) for name, one in comparison.to_dict()["policies"].items()
    }
    assert (entries["mine"], entries["optimal"][2]) == ((steps, budget, "form"), "market")


def test_calling_the_solver_puts_a_policy_in_the_division_that_knows_the_market():
    assert agents.track("few-samples").score(exact.solve("default"), 50).knows == "market"


def test_a_policy_that_learns_while_it_is_scored_has_no_place():
    class Learner(Joiner):
        def predict(self, observations):
            self.calls += len(observations)
            return np.full(len(observations), 1 + (self.calls > 4000))

    with pytest.warns(ModelWarning, match="changed while it was scored"):
        assert agents.track("few-samples").score(Learner(calls=0, num_timesteps=10), 500).budget is None


def test_validation_has_a_budget(monkeypatch):
    monkeypatch.setattr(rules, "_scores_given", Counter())
    track = agents.track("few-samples")
    for _ in range(rules.VALIDATION_BUDGET):
        track.score(Joiner(), 2, validation=True)
    with pytest.warns(ModelWarning, match="30 validation scores"):
        track.score(Joiner(), 2, validation=True)


def test_training_on_the_test_markets_is_seen():
    envs = LOBTacticVecEnv(FamilyBatch(agents.track("new-markets").config, 4, SPLITS["test"]), None)
    with pytest.warns(ModelWarning, match="held out"):
        agents.track("new-markets").score(PPO("MlpPolicy", envs, n_steps=16, n_epochs=1).learn(64), 50)


def test_new_markets_shows_the_score_on_training_markets_too():
    comparison = agents.compare("new-markets", {"mine": Joiner()}, episodes=3200)
    mine, join = (comparison.policies[name]["training_markets"] for name in ("mine", "join"))
    assert abs(mine["regret"] - join["regret"]) < 4 * mine["error"] and join != comparison.policies["join"]
    assert "on training markets" in str(comparison) and "interpolation" in str(comparison)
