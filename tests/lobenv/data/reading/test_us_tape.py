"""WRDS TAQ and Polygon, and the layouts of Lean that are not supported."""

import polars as pl
import pytest
import vendor_files as vendors
from polars import col, lit
from polars.testing import assert_frame_equal
from vendor_files import COLUMNS, random_stream

from lobenv import InputError, ModelWarning
from lobenv.data import read_events

pytestmark = pytest.mark.filterwarnings("error::lobenv.ModelWarning")

STREAM = random_stream()


def as_text(paths):
    return [pl.read_csv(path, infer_schema=False) for path in paths]


def read(frames, **options):
    events = read_events(frames, **options)
    assert_frame_equal(events.table.select(COLUMNS), STREAM)
    return events


def test_taq_needs_no_option(tmp_path):
    with pytest.warns(ModelWarning, match="round lots"):
        events = read(vendors.write_taq(STREAM, tmp_path))
    assert (events.instrument, events.timezone) == ("TEST", "America/New_York")


@pytest.mark.parametrize("spelling", ["%Y%m%d", "%d%b%Y", "%Y/%m/%d"])
def test_taq_dates(spelling, tmp_path):
    date = col("DATE").str.to_date().dt.to_string(spelling)
    read([frame.with_columns(date) for frame in as_text(vendors.write_taq(STREAM, tmp_path))], quote_size_factor=100)


def test_taq_has_each_exchanges_quotes_and_each_class_of_share(tmp_path):
    quotes, trades = as_text(vendors.write_taq(STREAM, tmp_path))
    other = as_text(vendors.write_taq(random_stream(seed=1), tmp_path))
    for column, option, choice in (("EX", "venue", "N"), ("SYM_SUFFIX", "instrument", "TEST")):
        frames = [
            pl.concat([ours, theirs.with_columns(lit("B").alias(column))])
            for ours, theirs in zip((quotes, trades), other, strict=True)
        ]
        with pytest.raises(InputError, match=f"Choose one with `{option}`"):
            read_events(frames)
        read(frames, quote_size_factor=100, **{option: choice})


def test_taqs_national_best_takes_every_exchanges_trades(tmp_path):
    quotes, trades = as_text(vendors.write_taq(STREAM, tmp_path))
    sizes = {f"best_{side}sizeshares": col(f"{side.upper()}SIZ").cast(float) * 100 for side in ("bid", "ask")}
    best = quotes.select("DATE", "TIME_M", "EX", "SYM_ROOT", best_bid="BID", best_ask="ASK", **sizes)
    read([best, trades.with_columns(EX=lit("P"))])


@pytest.mark.parametrize(
    ("layout", "column", "value", "reason"),
    [
        ("taq", "EX", "D", "off_exchange_trades"),
        ("taq", "TR_SCOND", "@O X", "auction_trades"),
        ("taq", "TR_SCOND", "@4 W", "off_book_trades"),
        ("taq", "TR_CORR", "08", "cancelled_trades"),
        ("polygon", "exchange", "4", "off_exchange_trades"),
        ("polygon", "conditions", "17,9,41", "auction_trades"),
        ("polygon", "conditions", "10,2", "off_book_trades"),
        ("polygon", "correction", "10", "cancelled_trades"),
    ],
)
def test_marked_trades_are_not_order_flow(layout, column, value, reason, tmp_path):
    quotes, trades = as_text(getattr(vendors, f"write_{layout}")(STREAM, tmp_path))
    marked = trades.with_columns(lit(value).alias(column))
    events = read([quotes, pl.concat([marked, trades])], quote_size_factor=100 if layout == "taq" else 1)
    assert events.skipped == {reason: len(marked)}


def test_polygon_shows_a_change_of_venue(tmp_path):
    quotes, trades = as_text(vendors.write_polygon(STREAM, tmp_path))
    row = STREAM.select((col("bid_size").diff() > 0) & (col("bid").diff() == 0)).to_series().arg_true()[0]
    quotes = quotes.with_columns(bid_exchange=10 + (pl.int_range(pl.len()) >= row))
    assert read([quotes, trades]).table["bid_switched"].arg_true().to_list() == [row]


@pytest.mark.parametrize(
    ("name", "row"),
    [
        ("20240305_es_tick_quote_202403.csv", "939243,4800.25,20,,,CME,,0"),
        ("20240305_es_tick_trade_202403.csv", "939243,4800,20,CME,,0"),
        ("20240305_trade.csv", "939243,4800.25,20,usa,null,0"),
        ("20240305_quote.csv", "939243,4800,20,,,CME,,0"),
        ("20240305_btcusd_tick_quote.csv", "939243,60000.5,1.5,60001,2"),
        ("20240305_aig_minute_trade.csv", "34200000,250000,250100,249900,250000,1200"),
    ],
)
def test_leans_other_markets_are_called_unsupported(name, row, tmp_path):
    (tmp_path / name).write_text(f"{row}\n{row}\n")
    with pytest.raises(InputError, match="only equity ticks are supported"):
        read_events(tmp_path)
