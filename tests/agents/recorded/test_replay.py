"""Replay beside the model, its intervals, and the two commands."""

import functools
import json
import shlex
from pathlib import Path

import gymnasium as gym
import numpy as np
import polars as pl
import pytest
from cases import ROOT, command
from vendor_files import events_of, simulated_stream, write_lobster

from agents.recorded.replaying import replay
from agents.recorded.trials import block_interval
from lobenv import InputError, ModelWarning, load_config, save_config
from lobenv.data.replay.recording import Recording

# Rates that ignore the queues are not moved by the agent's order, and so a replay should agree with the model.
FLOW = {"max_queue": 12, "tick_size": 0.01, "lot_size": 100, "limit_rate": 0.6, "cancel_rate": 0.4, "market_rate": 0.5}
TASK = {"horizon": 8, "interval": 1, "benchmark": "arrival", "waiting_cost": 0.06}
STILL = load_config({"market": FLOW | {"regeneration": [{"move": 0, "emptied": 3}]}, "task": TASK})
MOVING = load_config({"market": FLOW | {"regeneration": [{"move": 1, "emptied": 5, "other": 2}]}, "task": TASK})


@functools.cache
def events_from(config, seconds):
    return events_of(simulated_stream(config.market, seconds))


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
    env, recording = gym.make("LOBReplay-v0", config=MOVING, data=events, side="sell"), Recording(MOVING, events, None)
    times, returns = [], []
    for seed in range(40):
        (observation, info), total, ended = env.reset(seed=seed), 0.0, False
        times.append(info["start_time"])
        while not ended:
            observation, reward, ended, *_ = env.step(policy(observation[None])[0])
            total += reward
        returns.append(total)
    assert recording.returns(recording.play(policy, np.array(times), True, 0)) == pytest.approx(returns)


def test_intervals_cover_the_mean_of_overlapping_episodes():
    rng, span = np.random.default_rng(0), 50
    series = [np.convolve(rng.normal(size=1250), np.ones(span), "valid") for _ in range(1000)]

    def coverage(block):
        return np.mean([low < 0 < high for low, high in (block_interval(one, block) for one in series)])

    assert 0.92 < coverage(2 * span) < 0.97
    assert coverage(1) < 0.3


def test_the_closed_form_is_the_variance_of_resampled_blocks():
    rng = np.random.default_rng(0)
    series = np.cumsum(rng.normal(size=1000))
    resampled = series[(rng.integers(1000, size=(4000, 100, 1)) + np.arange(10)) % 1000].mean(axis=(1, 2))
    low, high = block_interval(series, 10)
    assert (high - low) / 2 == pytest.approx(1.99 * resampled.std(), rel=0.04)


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
        ({"events": "quotes.csv"}, "read_events"),
        ({"policies": [len]}, "by name"),
        ({"policies": {"bad": lambda obs: np.full(len(obs), 7)}}, "action 7"),
        ({"episodes": 5}, "even number"),
    ],
)
def test_bad_arguments_are_named(options, message):
    with pytest.raises(InputError, match=message):
        replay(MOVING, **{"events": events_from(MOVING, 2000)} | options)


@pytest.fixture
def lobtactic(tmp_path, monkeypatch):
    """Run a command in a folder that holds `data/`, and give its exit status, output and errors."""
    write_lobster(events_from(MOVING, 4000).table, tmp_path / "data")
    save_config(MOVING, tmp_path / "moving.toml")
    monkeypatch.chdir(tmp_path)

    def run(line):
        done = command(*shlex.split(line))
        return done.returncode, done.stdout, done.stderr

    return run


def test_calibrate_then_replay(lobtactic, tmp_path):
    options = "--hours 09:30-10:10 --set task.quantity=2 --set market.maker_fee=-0.2 --set market.max_queue=8"
    fit = json.loads(lobtactic(f"calibrate data {options} --out fit.toml --no-report --json")[1])
    assert (fit["tick_size"], fit["lot_size"], fit["max_queue"], fit["version"]) == (0.01, 100, 8, 1)
    assert fit["events"] > 0 < fit["skipped"]["quotes_outside_hours"]
    config, text = load_config("fit.toml"), (tmp_path / "fit.toml").read_text()
    assert (config.task.quantity, config.market.impact, config.market.maker_fee) == (2, 0.5, -0.2)

    again = text.splitlines()[1].removeprefix("#   lobtactic ") + " --no-report"
    status, _, errors = lobtactic(again)
    assert status == 2 and "--overwrite" in errors
    (tmp_path / "fit.toml").write_text("")
    assert lobtactic(f"{again} --overwrite")[0] == 0
    assert (tmp_path / "fit.toml").read_text() == text

    result = json.loads(lobtactic("replay fit.toml data --episodes 200 --markout 2 --json")[1])
    assert (result["episodes"], result["markout_seconds"]) == (200, 2)
    for name in ("optimal", "join", "cross"):
        assert {"markout", "shortfall", "model_value", "versus_join"} <= set(result["policies"][name])
    assert "does not react" in lobtactic("replay fit.toml data --episodes 200")[1]


def test_calibrate_fits_at_the_interval_given_and_names_the_next_command(lobtactic):
    status, output, errors = lobtactic(
        "calibrate data --hours 09:30-10:30 --set task.interval=2 --out a.toml --no-report"
    )
    assert (status, errors) == (0, "") and load_config("a.toml").market.fitted_interval == 2
    assert "the optimum less join" in output
    assert output.endswith("Next: lobtactic tune a.toml data --hours 09:30-10:30 --out a-tuned\n")
    lobtactic("calibrate data --order-by-order --no-check --no-report --out b.toml")
    assert load_config("b.toml").task.footprint and "--order-by-order" in Path("b.toml").read_text()


def test_calibrate_warns_where_model_and_replay_disagree(lobtactic):
    _, output, errors = lobtactic("calibrate data --order-by-order --out fit.toml --no-report --json")
    fit = json.loads(output)
    assert "Warning: The model disagrees with its own data: for join" in errors
    assert not fit["check"]["join"]["agrees"] and fit["warnings"][0] in Path("fit.toml").read_text()
    status, _, errors = lobtactic("calibrate data --set task.horizon=5000 --out long.toml --no-report")
    assert status == 0 and "could not be held against a replay" in errors


def keys_of(content, above=()):
    nested = (keys_of(value, (*above, key)) for key, value in content.items() if isinstance(value, dict))
    return {(*above, key) for key in content}.union(*nested)


@pytest.mark.parametrize(
    ("kind", "line"),
    [
        ("calibration", "calibrate data --out new.toml --no-report"),
        ("replay", "replay moving.toml data --episodes 200"),
    ],
)
def test_today_s_json_has_every_stored_key(lobtactic, kind, line):
    stored = json.loads((ROOT / "tests" / "stored" / f"{kind}-1.json").read_text())
    today = json.loads(lobtactic(f"{line} --json")[1])
    assert keys_of(stored) <= keys_of(today)
    assert (stored["format"], stored["version"]) == (today["format"], today["version"])


@pytest.mark.slow
def test_tune_then_replay_and_compare(lobtactic):
    config = "moving.toml --set market.maker_fee=1"
    tuning = json.loads(lobtactic(f"tune {config} data --episodes 600 --out tuned --json")[1])
    stored = json.loads((ROOT / "tests" / "stored" / "tuning-1.json").read_text())
    assert {keys for keys in keys_of(stored) if keys[0] != "decisions"} <= keys_of(tuning)
    page = Path("tuned/report.html").read_text()
    assert page.count("<img") >= 2 and tuning["description"] in page and "latency (s)" in page
    assert "--overwrite" in lobtactic(f"tune {config} data --out tuned")[2]

    replayed = json.loads(lobtactic(f"replay {config} data --agent tuned --json")[1])["policies"]["tuned"]
    assert replayed["value_versus_join"][0] > 0 < tuning["forecast"]["versus_join"][0]
    compared = json.loads(lobtactic(f"compare {config} tuned --json")[1])["policies"]["tuned"]
    assert compared["value"] == pytest.approx(replayed["model_value"])


def test_names_from_files_stay_text(lobtactic, tmp_path):
    name, table = "<B>$X$\x1b[2J", events_from(MOVING, 4000).table
    table.select("time", "bid", "ask", "ask_size", Depth="bid_size", symbol=pl.lit(name)).write_csv("quotes.csv")
    table.select("time", price=pl.col("bid").shift(), size="bid_traded").filter(pl.col("size") > 0).write_csv("t.csv")
    status, output, _ = lobtactic("calibrate quotes.csv t.csv --column bid_size=Depth --out fit.toml")
    page = (tmp_path / "fit.html").read_text()
    assert status == 0 and page.count("<img") == 5
    assert "&lt;B&gt;$X$" in page and "<B>" not in page
    assert "<B>$X$" in output and "\x1b" not in output + (tmp_path / "fit.toml").read_text()


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("calibrate data --out fit.html", ".toml"),
        ("calibrate data --out fit.toml --column bid", "FIELD=NAME"),
        ("calibrate data --out fit.toml --set task.quantiy=2", "Did you mean 'quantity'"),
        ("calibrate missing --out fit.toml", "missing"),
        ("tune default data --out tuned", "steps of 0.01"),
        ("replay default data", "steps of 0.01"),
    ],
)
def test_bad_commands_end_with_a_message_and_write_nothing(lobtactic, tmp_path, line, message):
    status, output, errors = lobtactic(line)
    assert (status, output) == (2, "") and message in errors
    assert {path.name for path in tmp_path.iterdir()} == {"data", "moving.toml"}
