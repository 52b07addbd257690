"""What a release stored must open for good. The samples in `stored/` are never made again."""

import csv
import io
import json
import pickle
import shutil
import signal
import tomllib

import gymnasium as gym
import numpy as np
import pytest
from cases import ROOT, command, python

import agents
import exact
import lobenv
from agents.sweeps.running import sweep
from lobenv.model.rules import MARKET
from lobenv.replay.batch import ReplayBatch
from lobenv.replay.env import open_replayer
from lobenv.support.archive import load_json
from lobtactic.reports import comparison as report

STORED = ROOT / "tests" / "stored"
CONFIG = STORED / "config-1.toml"
recording = STORED / "recording"  # two simulated minutes of `price-taker`, with a made-up signal
EXPECTED = json.loads((STORED / "expected.json").read_text())


def test_the_golden_trajectories_of_v0():
    for name, golden in json.loads((STORED / "golden-v0.json").read_text()).items():
        env = gym.make("LOBTactic-v0", config=name)
        env.reset(seed=2026)
        for action, reward, time, mid, *observation in golden:
            found, found_reward, ended, _, info = env.step(action)
            np.testing.assert_allclose([found_reward, info["time"], info["mid"]], [reward, time, mid], atol=1e-9)
            np.testing.assert_allclose(found, observation, atol=1e-6)
            if ended:
                env.reset()


def test_a_config_and_a_fitted_market_open():
    assert exact.solve(CONFIG).value == pytest.approx(EXPECTED["config"], abs=1e-8)
    assert exact.solve(STORED / "fitted-1.toml").value == pytest.approx(EXPECTED["fitted"], abs=1e-8)


@pytest.mark.parametrize("name", ["solution-1", "solution-1-event"])
def test_a_solution_opens_and_still_plays_optimally(name):
    solution = exact.load_solution(STORED / f"{name}.npz")
    assert solution.value == EXPECTED[name]
    assert exact.evaluate(solution.config, solution, tolerance=1e-5).value == pytest.approx(solution.value, abs=2e-5)


@pytest.mark.parametrize("algo", ["ppo", "a2c", "dqn", "q_learning"])
def test_an_agent_opens_and_plays_as_it_did(algo):
    model = agents.load_agent(STORED / f"agent-1-{algo}.npz", CONFIG)
    assert exact.evaluate(CONFIG, model, deterministic=False).value == pytest.approx(EXPECTED[algo], abs=1e-5)


def test_a_checkpoint_resumes(tmp_path):
    shutil.copy(STORED / "checkpoint-1.npz", tmp_path / "checkpoint.npz")
    with pytest.warns(lobenv.ModelWarning, match="stopped after"):
        halfway = agents.load_agent(tmp_path / "checkpoint.npz")
    record = halfway.training_record
    model = agents.train(CONFIG, "ppo", seed=record["seed"], settings=record["settings"], out=tmp_path)
    assert 0 < model._num_timesteps_at_start == halfway.num_timesteps < model.num_timesteps


def test_a_checkpoint_on_recorded_data_resumes_with_its_running_episodes(tmp_path):
    with np.load(shutil.copy(STORED / "checkpoint-1-on-data.npz", tmp_path / "checkpoint.npz")) as archive:
        running = archive["progress/episodes"]
    batch = ReplayBatch(open_replayer("price-taker", recording, latency=0.1), len(running))
    batch.restore(running)
    assert all(np.array_equal(batch.episodes[name], running[name]) for name in running.dtype.names)
    assert 0 < batch.episodes["wanted"].sum() == np.count_nonzero(running["resting"])

    settings = {"net_arch": [8], "n_envs": 8, "n_steps": 16, "batch_size": 64}
    model = agents.train("price-taker", "ppo", 1024, 1, data=recording, out=tmp_path, settings=settings, latency=0.1)
    assert (model._num_timesteps_at_start, model.num_timesteps) == (512, 1024)


def test_a_tactic_for_several_lots_under_a_utility_plays_as_it_did():
    tactic = agents.load_agent(STORED / "tactic-1-utility.npz")
    assert exact.evaluate(tactic.config, tactic).value == pytest.approx(-0.0285976, abs=1e-5)


@pytest.mark.parametrize("method", ["signal", "threshold"])
def test_a_tactic_of_version_2_opens_and_crosses_where_it_did(method):
    """At an order's first decision, which no later correction of the fills can change."""
    tactic = agents.load_agent(STORED / f"tactic-2-{method}.npz")
    expected = json.loads((STORED / "tactic-2-values.json").read_text())[method]
    env = gym.make("LOBReplay-v1", config=tactic.config, data=recording, signals=tactic.signals)
    opening = int(np.datetime64("2024-01-02", "ns").astype(np.int64))
    seen = [env.reset(options={"time": opening + second * 10**9})[0] for second in range(75)]
    assert np.flatnonzero(tactic.predict(seen)[0] == MARKET).tolist() == expected["crosses_at_seconds"]
    assert (tactic.method, list(tactic.signals)) == (method, expected["signals"])
    assert list(tactic.forecast.versus_join) == expected["versus_join"]
    assert tactic.evidence["fees"] == expected["fees"]
    assert "The tactic beat join" in str(tactic)


def test_results_hold_no_key_that_today_s_lack():
    stored = load_json(STORED / "results-1.json", "results", 1)
    model = agents.load_agent(STORED / "agent-1-ppo.npz")
    today = agents.compare(stored["config"], {"ppo": model}, episodes=100).to_dict()
    assert stored.keys() <= today.keys()
    assert stored["regret_splits"]["ppo"].keys() <= today["regret_splits"]["ppo"].keys()
    for name, scores in stored["policies"].items():
        assert scores.keys() <= today["policies"][name].keys()
        assert scores["value"] == pytest.approx(today["policies"][name]["value"], abs=1e-5)


def test_today_s_table_of_results_has_the_stored_columns_and_values(tmp_path):
    stored = load_json(STORED / "results-1.json", "results", 1)
    comparison = agents.compare(stored["config"], {"ppo": agents.load_agent(STORED / "agent-1-ppo.npz")}, episodes=100)
    report.write(comparison, "stored", report.View(1, 0, 0), tmp_path)
    then, now = (
        list(csv.DictReader(path.read_text().splitlines()))
        for path in (STORED / "results-1.csv", tmp_path / "results.csv")
    )
    for old, new in zip(then, now, strict=True):
        assert (list(new)[: len(old)], new["version"], new["policy"]) == (list(old), old["version"], old["policy"])
        assert float(new["value"]) == pytest.approx(float(old["value"]), abs=1e-5)


def test_a_config_is_written_as_it_was_stored(tmp_path):
    lobenv.save_config(STORED / "fitted-1.toml", tmp_path / "again.toml")
    assert tomllib.loads((tmp_path / "again.toml").read_text()) == tomllib.loads((STORED / "fitted-1.toml").read_text())


def test_a_sweep_folder_is_taken_up_as_finished(tmp_path):
    shutil.copytree(STORED, tmp_path / "stored")
    messages = []
    summary = sweep(tmp_path / "stored/sweep-1.toml", tmp_path / "stored/sweep-1", announce=messages.append)
    assert messages == ["2 runs, 2 of them finished already."]
    assert summary == load_json(STORED / "sweep-1/summary.json", "sweep", 1)


FILES = [
    ("solution-1.npz", exact.load_solution),
    ("agent-1-ppo.npz", agents.load_agent),
    ("agent-1-q_learning.npz", agents.load_agent),
]


def rewritten(name, folder, change):
    with np.load(STORED / name) as archive:
        arrays = dict(archive)
    header = json.loads(arrays["header"].tobytes())
    change(header, arrays)
    np.savez(folder / name, **arrays | {"header": np.frombuffer(json.dumps(header).encode(), np.uint8)})
    return folder / name


@pytest.mark.parametrize(("name", "load"), FILES)
def test_a_newer_or_damaged_file_gets_a_message(name, load, tmp_path):
    with pytest.raises(lobenv.InputError, match=r"version 2 .* reads version 1\. Upgrade"):
        load(rewritten(name, tmp_path, lambda header, _: header.update(version=2)))
    for change in (
        lambda header, _: header.pop("config"),
        lambda header, _: (
            header["config"]["market"].update(max_queue=4) or header.get("settings", {}).update(net_arch=[3])
        ),
        lambda _, arrays: arrays.update({key: array[:-1] for key, array in arrays.items()}),
    ):
        with pytest.raises(lobenv.InputError, match=name):
            load(rewritten(name, tmp_path, change))
    whole = (STORED / name).read_bytes()
    for damaged in (b"", whole[: len(whole) // 2], whole[:100] + bytes(50) + whole[150:]):
        (tmp_path / name).write_bytes(damaged)
        with pytest.raises(lobenv.InputError, match="is damaged"):
            load(tmp_path / name)


@pytest.mark.parametrize(("name", "load"), FILES[:2])
def test_nothing_is_unpickled(name, load, tmp_path):
    class Trap:
        def __reduce__(self):
            return io.open, (str(tmp_path / "sprung"), "w")

    with pytest.raises(lobenv.InputError, match="is damaged"):
        load(rewritten(name, tmp_path, lambda _, arrays: arrays.update(extra=np.array([Trap()], object))))
    (tmp_path / name).write_bytes(pickle.dumps(Trap()))
    with pytest.raises(lobenv.InputError, match="is damaged"):
        load(tmp_path / name)
    assert not (tmp_path / "sprung").exists()


def test_a_kill_during_a_write_leaves_the_earlier_file_whole(tmp_path):
    path = shutil.copy(STORED / "solution-1.npz", tmp_path)
    code = f"""
import os, signal, exact, numpy
def die_halfway(file, **arrays):
    file.write(b"half"), file.flush(), os.kill(os.getpid(), signal.SIGKILL)
numpy.savez_compressed = die_halfway
exact.solve("paper").save({str(path)!r})
"""
    assert python(code).returncode == -signal.SIGKILL
    assert exact.load_solution(path).value == EXPECTED["solution-1"]


@pytest.mark.parametrize("name", ["network", "clips"])
def test_a_tactic_of_version_3_opens_and_acts_as_it_did(name):
    tactic = agents.load_agent(STORED / f"tactic-3-{name}.npz")
    expected = json.loads((STORED / "tactic-3-values.json").read_text())[name]
    actions = tactic.predict(np.float32(np.sin(np.arange(40 * 26).reshape(40, 26))))[0]
    assert (tactic.method, "".join(map(str, actions))) == (expected["method"], expected["actions"])
    assert {key: list(interval) for key, interval in tactic.forecast._asdict().items()} == expected["forecast"]
    assert agents.Trader(tactic).config == tactic.config and "versus join" in tactic.in_detail()


@pytest.mark.parametrize("version", [1, 2])
def test_a_track_s_results_hold_no_key_or_score_that_today_s_lack(version):
    stored = load_json(STORED / f"track-results-{version}.json", "track-results", 2)
    model = agents.load_agent(STORED / "agent-1-dqn_few.npz")
    today = agents.compare("few-samples", {"dqn_few": model}, episodes=200).to_dict()
    assert stored["version"] == version and stored.keys() <= today.keys()
    for name, scores in stored["policies"].items():
        assert scores.keys() <= today["policies"][name].keys()
        assert scores["value"] == pytest.approx(today["policies"][name]["value"], abs=1e-3)


@pytest.mark.filterwarnings("ignore::lobenv.ModelWarning")
def test_today_s_table_of_episodes_begins_with_the_stored_columns(tmp_path):
    done = command("replay", recording, "--size", "1", "--horizon", "5", "--episodes", "4", "--out", tmp_path)
    assert done.returncode == 0
    then, now = (list(csv.reader(path.open())) for path in (STORED / "episodes-1.csv", tmp_path / "episodes.csv"))
    assert now[0][: len(then[0])] == then[0] and [row[:4] for row in now] == [row[:4] for row in then]
