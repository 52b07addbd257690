"""The replay's `join` against a strategy of hftbacktest's own, and the example that runs `Trader` there."""

import os
from pathlib import Path

import numpy as np
import pytest

import agents
from agents.backtest.episodes import EpisodeGrid
from benchmarks.engines import feed_of
from benchmarks.hft_join import join, vendor_tables
from benchmarks.panel import PANEL
from examples.in_hftbacktest import SECOND, Job, engine_on, events_of, main, work
from lobenv import load_config
from lobenv.data import record
from lobenv.model.rules import LIMIT
from lobenv.replay.replayer import Replayer
from lobenv.replay.terms import config_on_data

SAMPLE, DATA = Path(os.environ["ENGINES_SAMPLE"]), os.environ.get("LOBTACTIC_DATA")
SIMULATED = {"one tick": {}, "three ticks": {"spread": 3}}
REAL = ("ES", "600961", "600536", "AMZN", "IBM", "RTS", "MA801")

pytestmark = pytest.mark.filterwarnings("ignore::lobenv.ModelWarning")


@pytest.fixture(scope="module", params=[*SIMULATED, *REAL])
def market(request, tmp_path_factory):
    """Our events, hftbacktest's, and the horizon."""
    if (name := request.param) in SIMULATED:
        folder = tmp_path_factory.mktemp("data")
        events = record(load_config("default", **SIMULATED[name]), 6000, out=folder)
        return events, events_of(*vendor_tables(sorted(folder.iterdir()))), 10
    if not DATA or not any(Path(DATA).glob(PANEL[name].later.files)):
        pytest.skip(f"LOBTACTIC_DATA does not hold {name}")
    events = PANEL[name].later.read(Path(DATA))
    return events, feed_of(name, events, Path(DATA)), PANEL[name].horizon


def replayed(events, horizon, latency, episodes):
    """The tick, the starts, and the ticks that each buyer and seller pays."""
    config = config_on_data(None, events, {"size": 1, "horizon": horizon, "latency": latency})
    grid, tick = EpisodeGrid(Replayer(config, events), episodes), config.market.tick_size
    played, origin = grid.play(LIMIT), round(events.table["bid"][0] / tick)
    return tick, grid.times, played["cash"] + played["arrival"] + np.tile([origin, -origin], episodes // 2)


def assert_agree(ours, theirs):
    assert np.mean(np.abs(ours - theirs) < 1e-6) >= 0.96 and abs(np.mean(ours - theirs)) <= 0.025


@pytest.mark.parametrize("latency", [0, 0.1])
def test_join_pays_what_it_pays_in_hftbacktest(market, latency):
    events, feed, horizon = market
    tick, starts, ours = replayed(events, horizon, latency, 20_000)
    assert_agree(ours, join(engine_on(feed, tick, latency), starts, horizon * SECOND, round(latency * SECOND)))


@pytest.mark.parametrize("latency", [0, 0.1])
@pytest.mark.parametrize("market", ["one tick"], indirect=True)
def test_trader_pays_that_too_and_is_done_by_the_deadline(market, latency):
    events, feed, horizon = market
    tick, starts, ours = replayed(events, horizon, latency, 600)
    jobs = [Job(start, side, 1) for start in starts.tolist() for side in ("buy", "sell")]
    work(engine_on(feed, tick, latency), agents.Trader("join", tick_size=tick, horizon=horizon, latency=latency), jobs)
    assert_agree(ours, np.array([job.price / tick * (1 if job.side == "buy" else -1) for job in jobs]))
    assert max(job.filled_at - job.start for job in jobs) == horizon * SECOND


def test_the_example_runs(capsys):
    main(SAMPLE / "tuned", SAMPLE / "data")
    assert capsys.readouterr().out.count(" 3 at ") == 10
