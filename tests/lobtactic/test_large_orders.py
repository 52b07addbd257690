"""A task with `clip` and `inventory_cost`, through the learners, datasets, fits, commands and reports."""

import json

import numpy as np
import pytest
from cases import LIMIT, REFERENCE, always, command, tiny

import agents
import exact
import lobenv
from lobenv.data import calibrate, record
from lobtactic import figures

CONFIG = tiny({"max_queue": 4}, quantity=5, clip=2, horizon=6, benchmark="arrival", inventory_cost=0.01)


def test_solve_lists_the_twaps_and_warns_of_a_crowded_queue():
    expected = json.loads((REFERENCE / "clips" / "values.json").read_text())["late"]
    tolerance, done = expected.pop("tolerance"), command("solve", REFERENCE / "clips" / "late.toml", "--json")
    assert json.loads(done.stdout)["values"] == pytest.approx(expected, abs=tolerance)
    assert done.stderr == ""
    crowded = command("solve", REFERENCE / "clips" / "late.toml", "--set", "task.clip=9")
    assert (crowded.returncode, crowded.stderr.count("Set task.clip to 2 or less")) == (0, 1)


def test_a_map_is_drawn_for_the_lots_left_with_one_clip_resting():
    seen = set()

    def policy(observations):
        state = lobenv.decode(CONFIG, observations)
        seen.add((state.left.max(), state.resting.max()))
        return np.ones(len(observations), int)

    for left in (None, 5, 1):
        figures.policy_maps(CONFIG, {"rule": policy}, left=left)
    assert seen == {(3, 0), (3, 2), (5, 0), (5, 2), (1, 0), (1, 1)}


def test_the_picture_of_a_schedule_ends_with_the_deadlines_order():
    found = exact.schedule(CONFIG, agents.baselines()["wait"])
    (line,) = figures.schedules({"wait": found}).axes[0].lines
    np.testing.assert_allclose(line.get_xydata()[-3:], [[5, 5], [6, 5], [6, 0]])
    assert "5 to 5" in str(found)
    with pytest.raises(lobenv.InputError, match=r"exact\.schedule"):
        figures.schedules({"join": always(LIMIT)})


def test_a_fit_keeps_both_keys_and_prices_a_thin_queue_for_one_clip():
    events = record("price-taker", 3000)
    fit = calibrate(events, horizon=20, quantity=12, clip=2, inventory_cost=0.01)
    assert (fit.config.task.clip, fit.config.task.inventory_cost) == (2, 0.01)
    assert fit.config.market == calibrate(events, horizon=20, quantity=2).config.market
    assert "buy 12 in clips of 2" in str(fit)


@pytest.mark.slow
def test_run_reports_the_schedule(tmp_path):
    lobenv.save_config(CONFIG, path := tmp_path / "mine.toml")
    line = ("run", path, "--out", tmp_path / "out", "--steps", 60_000, "--episodes", 500, "--json")
    assert "left = 6 is outside" in command(*line, "--left", 6).stderr
    found = json.loads(command(*line, "--left", 4).stdout)
    assert found["policies"]["ppo"]["gap_closed"] > 0.3
    assert list(found["policies"])[-2:] == ["twap", "twap_join"]
    page = (tmp_path / "out" / "report.html").read_text()
    assert "<h2>Lots left against time</h2>" in page and "in orders of at most 2" in page


@pytest.mark.slow
def test_a_sweep_trains_every_learner_and_stores_the_keys(tmp_path):
    lobenv.save_config(CONFIG, path := tmp_path / "mine.toml")
    plan = {"configs": [str(path)], "algorithms": ["a2c", "dqn", "q_learning"], "seeds": [0], "steps": 3000}
    agents.sweep(plan, tmp_path / "out", jobs=1)
    saved = list((tmp_path / "out").rglob("agent.npz"))
    assert len(saved) == 3
    for each in saved:
        model = agents.load_agent(each, CONFIG)
        assert model.training_record["config"]["task"].items() >= {"clip": 2, "inventory_cost": 0.01}.items()
        played = agents.simulate(CONFIG, model, 10_000)
        assert abs(played.mean - exact.evaluate(CONFIG, model).value) < 4 * played.standard_error
        with pytest.raises(lobenv.InputError, match=r"task\.clip = 2"):
            agents.load_agent(each, lobenv.load_config(CONFIG, clip=1))


def test_a_dataset_of_twap_earns_its_exact_value(tmp_path, monkeypatch):
    pytest.importorskip("minari")
    monkeypatch.setenv("MINARI_DATASETS_PATH", str(tmp_path))
    dataset = agents.write_dataset(CONFIG, agents.baselines(config=CONFIG)["twap_join"], "twap-v0", episodes=100)
    assert dataset.recover_environment().unwrapped.config == lobenv.load_config(CONFIG, reward="marked")
    returns = np.array([episode.rewards.sum() for episode in dataset])
    assert abs(returns.mean() - dataset.storage.metadata["behaviour_value"]) < 4 * returns.std() / 10
