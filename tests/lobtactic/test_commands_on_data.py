"""`calibrate`, `tune` and `replay`, as they are typed."""

import json
import shlex
from pathlib import Path

import polars as pl
import pytest
from cases import ROOT, command
from replayed_markets import MOVING, events_from
from vendor_files import write_lobster

from lobenv import load_config, save_config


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


@pytest.mark.slow
def test_calibrate_fits_at_the_interval_given_and_names_the_next_command(lobtactic):
    status, output, errors = lobtactic(
        "calibrate data --hours 09:30-10:30 --set task.interval=2 --out a.toml --no-report"
    )
    assert (status, errors) == (0, "") and load_config("a.toml").market.fitted_interval == 2
    assert "the optimum versus join" in output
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
    assert page.count("<img") >= 2 and "latency (s)" in page
    assert "--overwrite" in lobtactic(f"tune {config} data --out tuned")[2]

    replayed = json.loads(lobtactic(f"replay {config} data --agent tuned --json")[1])["policies"]["tuned"]
    assert replayed["value_versus_join"][0] > 0 < tuning["forecast"]["versus_join"][0]
    assert json.loads(lobtactic("replay tuned data --json")[1])["policies"]["tuned"] == replayed
    compared = json.loads(lobtactic(f"compare {config} tuned --json")[1])["policies"]["tuned"]
    assert compared["value"] == pytest.approx(replayed["model_value"])


@pytest.mark.slow
def test_tune_and_replay_in_shares_and_currency(lobtactic):
    terms = "--size 150 --horizon 8 --set task.interval=1 --maker-fee 1bp --taker-fee -0.001 --latency 0.05"
    status, output, _ = lobtactic(f"tune data --hours 09:30-10:05 {terms} --episodes 400 --out tuned --no-report")
    told = " ".join(output.split())
    assert status == 0 and "150 shares within 8 s" in told and "a latency of 0.05 s" in told and "basis points" in told
    status, output, errors = lobtactic("replay tuned data --hours 10:05-11:00 --episodes 400 --json")
    later = json.loads(output)["policies"]
    assert (status, errors) == (0, "") and later["tuned"]["value_versus_join"][0] > 0
    _, output, errors = lobtactic("replay tuned data --taker-fee 0.009 --episodes 400 --json")
    assert "was tuned on some or all of this data" in errors
    assert json.loads(output)["policies"]["cross"]["value"] == pytest.approx(later["cross"]["value"] - 1, abs=0.03)


@pytest.mark.slow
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
        ("replay defualt data", "Did you mean 'default'"),
        ("replay moving.toml", "no data follows"),
        ("tune data --size 100 --out tuned", "needs a horizon"),
        ("tune data --size -5 --horizon 8 --out tuned", "size = -5"),
        ("tune data --size 100 --horizon 8 --maker-fee 1% --out tuned", "basis points"),
        ("tune data --size 100 --horizon 8 --signal alpha --out tuned", "alpha"),
    ],
)
def test_bad_commands_end_with_a_message_and_write_nothing(lobtactic, tmp_path, line, message):
    status, output, errors = lobtactic(line)
    assert (status, output) == (2, "") and message in errors
    assert {path.name for path in tmp_path.iterdir()} == {"data", "moving.toml"}
