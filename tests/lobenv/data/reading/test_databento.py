"""Databento's venues and clients differ in what one stream of records means."""

import datetime
from types import SimpleNamespace

import databento_dbn as dbn
import polars as pl
import pytest
import vendor_files as vendors
from polars import col, when
from polars.testing import assert_frame_equal
from vendor_files import COLUMNS, OPEN, random_stream

from lobenv import InputError
from lobenv.data import read_events

pytestmark = pytest.mark.filterwarnings("error::lobenv.ModelWarning")

STREAM = random_stream()
IS_TRADE = col("action") == "T"


@pytest.fixture
def records(tmp_path):
    return pl.read_csv(vendors.write_databento(STREAM, tmp_path)[0])


def assert_reads_as_stream(source, **options):
    events = read_events(source, **options)
    assert_frame_equal(events.table.select(COLUMNS), STREAM)
    return events


@pytest.mark.parametrize("flags", [0, 130])
@pytest.mark.parametrize("shift", [-400, 400])
def test_a_trade_and_its_fall_at_two_instants(records, shift, flags):
    moved = records.with_columns(col("ts_event") + IS_TRADE * shift, flags=when(IS_TRADE).then(flags).otherwise(128))
    after = {f"{name}_00": col(f"{name}_00").shift(-1) for name in ("bid_px", "ask_px", "bid_sz", "ask_sz")}
    if shift > 0:  # the trade then shows the book after its fall
        moved = moved.with_columns(
            **{name: when(IS_TRADE).then(value).otherwise(name) for name, value in after.items()}
        )
    assert_reads_as_stream(moved.sort("ts_event"))


def test_one_event_over_two_instants_among_sound_ones(records):
    first = IS_TRADE & IS_TRADE.is_first_distinct()
    assert_reads_as_stream(records.with_columns(col("ts_event") - first * 400))


@pytest.mark.parametrize("publisher", [1, 2])
def test_a_trade_with_no_aggressor_adds_nothing_to_a_sweep(records, publisher):
    records = records.with_columns(publisher_id=publisher)
    sweeps = records.with_row_index().filter(
        IS_TRADE, col("size") == when(side="B").then("ask_sz_00").otherwise("bid_sz_00")
    )
    hidden = sweeps.with_columns(side=pl.lit("N"), size=pl.lit(10, pl.Int64))
    mixed = pl.concat([records.with_row_index(), hidden]).sort("index", maintain_order=True)
    reason = "unmatched_trades" if publisher == 1 else "hidden_trades"
    assert assert_reads_as_stream(mixed).skipped == {reason: len(hidden)}


def test_a_venue_that_names_no_aggressor(records):
    assert_reads_as_stream(records.with_columns(side=pl.lit("N")))


def test_trades_alone_are_refused(records):
    with pytest.raises(InputError, match="trades only, as the schema tbbo"):
        read_events(records.filter(IS_TRADE))


@pytest.mark.parametrize("row", [0, 50])
def test_an_old_ts_event_gives_way_to_the_time_of_receipt(records, row):
    row = records.with_row_index().filter(col("index") >= row, action="A")["index"][0]
    records[row, "ts_event"] -= 900 * 10**9
    assert_reads_as_stream(records)


def test_rows_that_are_truly_out_of_order(records):
    early = records.with_columns(col("ts_event", "ts_recv") - 900 * 10**9)
    with pytest.raises(InputError, match="earlier than in the rows above"):
        read_events(pl.concat([records, early]))


def quote(number, step):
    level = dbn.BidAskPair(25 * 10**9, 2525 * 10**7, 10 * number + step, 10, 1, 1)
    time = OPEN + step
    return dbn.MBP1Msg(1, number, time, 25 * 10**9, 1, dbn.Action.ADD, dbn.Side.BID, 0, time, flags=128, levels=level)


def mapping(number, asked, symbol):
    return dbn.SymbolMappingMsg(0, number, OPEN, dbn.SType.PARENT, asked, dbn.SType.RAW_SYMBOL, symbol, OPEN, 2 * OPEN)


def write(path, records, **metadata):
    head = dbn.Metadata(dataset="GLBX.MDP3", start=OPEN, stype_out=dbn.SType.INSTRUMENT_ID, **metadata)
    path.write_bytes(b"".join(map(bytes, [head, *records])))
    return path


def assert_holds_two_contracts(path):
    with pytest.raises(InputError, match="`instrument`: 'ESH4', 'ESM4'"):
        read_events(path)
    for name in ("ESM4", 8):
        events = read_events(path, instrument=name)
        assert (events.instrument, events.table["bid_size"].to_list()) == ("ESM4", [81, 83, 85])


def test_a_live_recording(tmp_path):
    quotes = [quote(7 + step % 2, step) for step in range(6)]
    names = [mapping(7, "ES.FUT", "ESH4"), mapping(8, "ES.FUT", "ESM4")]
    records = [*names, *quotes[:3], dbn.SystemMsg(OPEN, "Heartbeat"), *quotes[3:]]
    assert_holds_two_contracts(write(tmp_path / "live.dbn", records, stype_in=None, schema=None))
    with pytest.raises(InputError, match="no record of mbp-1"):
        read_events(write(tmp_path / "live.dbn", names, stype_in=None, schema=None))


def test_a_continuous_symbol_rolls_in_a_live_recording(tmp_path):
    records = [mapping(7, "ES.c.0", "ESH4"), quote(7, 0), quote(7, 1), mapping(8, "ES.c.0", "ESM4"), quote(8, 2)]
    events = read_events(write(tmp_path / "live.dbn", records, stype_in=None, schema=None))
    assert (events.instrument, events.table["segment"].to_list()) == ("ES.C.0", [0, 0, 1])


def test_contracts_asked_for_by_their_parent(tmp_path):
    days = {"start_date": datetime.date(2024, 3, 5), "end_date": datetime.date(2024, 3, 6)}
    mappings = [
        SimpleNamespace(raw_symbol=symbol, intervals=[SimpleNamespace(**days, symbol=number)])
        for symbol, number in (("ESH4", "7"), ("ESM4", "8"))
    ]
    metadata = {"stype_in": dbn.SType.PARENT, "schema": dbn.Schema.MBP_1, "symbols": ["ES.FUT"], "mappings": mappings}
    assert_holds_two_contracts(write(tmp_path / "es.dbn", [quote(7 + n % 2, n) for n in range(6)], **metadata))


def test_one_symbol_for_two_contracts_at_once(records):
    mixed = pl.concat([records, records.with_columns(col("instrument_id") + 1)]).sort("ts_event", maintain_order=True)
    with pytest.raises(InputError, match="`instrument`: '7', '8'"):
        read_events(mixed)
    assert_reads_as_stream(mixed, instrument=8)
