"""Vendors' own files, from the folder that LOBTACTIC_DATA names. They may not be redistributed."""

import os
import shlex
import subprocess
import sys
from pathlib import Path

import polars as pl
import pytest
from polars.testing import assert_frame_equal
from snapshot_feeds import as_snapshots

import agents
from benchmarks.depth import compared
from lobenv import InputError, ModelWarning, load_config
from lobenv.data import calibrate, read_events

DATA = os.environ.get("LOBTACTIC_DATA")
pytestmark = pytest.mark.skipif(not DATA, reason="LOBTACTIC_DATA is not set")


def read(pattern):
    return read_events(Path(DATA).glob(pattern))


@pytest.mark.parametrize(
    ("pattern", "instrument", "rows"),
    [
        ("databento/ESH4*", "17077", 28_396),
        ("databento/xnas*", "AAPL", 5000),
        ("lobster/MSFT*", "MSFT", 1000),
        ("lobster-resaved", "AMZN", 57_515),
        ("tardis", "BTCUSDT", 19_998),
    ],
)
def test_file_reads(pattern, instrument, rows):
    events = read(pattern)
    assert (events.instrument, events.rows) == (instrument, rows)
    assert events.table["bid_traded"].sum() > 0 < events.table["ask_traded"].sum()


@pytest.mark.parametrize("ticker", ["aig", "bac"])
def test_lean_days(ticker):
    events = read(f"lean/{ticker}")
    local = events.table["time"].cast(pl.Datetime("ns", "UTC")).dt.convert_time_zone(events.timezone)
    assert (events.instrument, local.dt.day().unique().sort().to_list()) == (ticker.upper(), [7, 8, 9])
    assert (f"{local.dt.time().min():%H:%M}", f"{local.dt.time().max():%H:%M}") == ("09:30", "15:59")


@pytest.mark.parametrize(
    "folder", ["moex", *(f"china-futures/{name}1801" for name in ("i", "m", "al", "rb")), "china-futures/MA801"]
)
def test_snapshots_are_told_and_no_clock_is_shifted(folder):
    with pytest.warns(ModelWarning, match="matched with snapshots=True"):
        events = read(folder)
    assert (events.feed, len(events.notes)) == ("snapshots", 1)
    assert events.matched_share > 0.85


@pytest.mark.parametrize("pattern", ["shanghai", "shanghai-wide", "tardis", "lobster-resaved", "databento/ESH4*"])
def test_a_feed_of_every_update_is_complete(pattern):
    events = read(pattern)
    assert (events.feed, events.notes) == ("complete", ())


@pytest.mark.filterwarnings("ignore:.*sampled or batched")
@pytest.mark.parametrize("seconds", [0.5, 3])
def test_join_is_recovered_from_snapshots_of_a_real_stock(seconds):
    files = (next(Path(DATA).glob(f"shanghai/*{name}*")) for name in ("quotes", "trades"))
    frames = [pl.read_csv(file, try_parse_dates=True).with_columns(pl.col("time").dt.epoch("ns")) for file in files]
    task = {"quantity": 1, "horizon": 60, "interval": 6, "latency": 0, "benchmark": "arrival", "waiting_cost": 0}
    config = load_config("price-taker", tick_size=0.01, lot_size=3000, **task)
    feeds = read_events(frames), read_events(as_snapshots(*frames, seconds))
    true, seen = (agents.replay(config, feed, episodes=4000).policies["join"].value for feed in feeds)
    assert seen == pytest.approx(true, abs=0.035)


def test_dbn_and_its_csv_agree():
    assert_frame_equal(read("databento/*.dbn.zst").table, read("databento/ES_2024*").table, check_exact=True)


def test_every_visible_lobster_execution_reaches_the_queue_once():
    messages = pl.read_csv(next(Path(DATA).glob("lobster/AMZN*message*")), has_header=False)
    kind, size, direction = (messages.to_series(index) for index in (1, 3, 5))
    table = read("lobster/AMZN*").table
    assert table["bid_traded"].sum() == size.filter((kind == 4) & (direction == 1)).sum()
    assert table["ask_traded"].sum() == size.filter((kind == 4) & (direction == -1)).sum()


@pytest.mark.parametrize("preset", ["es", "aig"])
@pytest.mark.slow
def test_a_preset_is_what_the_command_in_its_header_makes(preset, tmp_path):
    shipped = Path(__file__).parents[3] / "configs" / f"{preset}.toml"
    command = next(line for line in shipped.read_text().splitlines() if line.startswith("#   lobtactic"))
    words = [*shlex.split(command[1:])[:-1], tmp_path / "again.toml", "--no-report"]
    subprocess.run([sys.executable, "-m", *words], cwd=DATA, check=True, capture_output=True)
    again, frozen = load_config(tmp_path / "again.toml"), load_config(preset)
    assert (again.task, again.market.lot_size) == (frozen.task, frozen.market.lot_size)
    # The frozen fit to AIG includes a silence of 12 s, which today's fit leaves out.
    assert again == frozen or preset == "aig"
    for kind in ("limit", "cancel", "market"):
        assert again.market.rates(kind).sum(2) == pytest.approx(frozen.market.rates(kind).sum(2), rel=0.02)


@pytest.mark.parametrize(
    ("pattern", "reason"),
    [("lobster/AMZN*", "small-tick"), ("databento/xnas*", "small-tick"), ("lobster/MSFT*", "Too little data")],
)
def test_data_that_the_model_does_not_fit_is_refused(pattern, reason):
    with pytest.raises(InputError, match=reason):
        calibrate(read(pattern))


AS_PUBLISHED = {
    "taiwan": ({"instrument": 2498, "timezone": "Asia/Taipei", "hours": "09:00-13:25"}, 10, 57, 0.99),
    "bloomberg": ({"instrument": "ADIB", "timezone": "Asia/Dubai", "hours": "10:00-14:45"}, 3000, 160, 0.99),
    "shanghai-snapshots": ({"instrument": 600103, "timezone": "Asia/Shanghai"}, 1000, 1, 0.99),
    "collectors/hyperliquid-btc": ({}, 0.1, 7, 0.8),
    "collectors/hyperliquid-eth": ({}, 1, 3, 0.9),
}


def real_folder(name):
    folder = Path(DATA, name)
    return folder if folder.is_dir() else pytest.skip(f"LOBTACTIC_DATA does not hold {name}")


@pytest.mark.slow
@pytest.mark.parametrize("name", AS_PUBLISHED)
def test_files_replay_as_people_published_them(name):
    options, size, most_segments, least_matched = AS_PUBLISHED[name]
    events = read_events(real_folder(name), **options)
    assert events.table["segment"].n_unique() <= most_segments and events.matched_share > least_matched
    assert 0.5 <= agents.replay(events, size=size, horizon=60, episodes=400).policies["cross"].shortfall < 1.2


def test_a_real_stream_of_changed_levels_is_refused():
    with pytest.raises(InputError, match="stream of changed levels"):
        read_events(real_folder("collectors/binance-updates"))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::lobenv.ModelWarning")
@pytest.mark.parametrize("name", ["2498", "3105"])
def test_a_market_order_costs_what_five_real_levels_would(name):
    rows = compared(Path(DATA), name)
    assert max(abs(true - ours) for _, true, ours in rows) < 0.15 < rows[-1][1] - rows[0][1]
