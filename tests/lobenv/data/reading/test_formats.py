"""Every format gives back the stream that was written, from any mix of files."""

import bz2
import gzip
import lzma
import zipfile
from functools import partial

import polars as pl
import pytest
import vendor_files as vendors
import zstandard
from polars.testing import assert_frame_equal
from vendor_files import COLUMNS, OPEN, WRITERS, random_stream

from lobenv.data import read_events
from lobenv.support.errors import InputError

STREAM = random_stream()
DAY = 86_400 * 10**9
LAYOUTS = WRITERS | {
    "dbn": vendors.write_dbn,
    "lobster-5": partial(vendors.write_lobster, levels=5),
    "dbn-10": partial(vendors.write_dbn, levels=10),
    "mbp-10": partial(vendors.write_databento, levels=10),
}
COMPRESSORS = {
    "gz": gzip.compress,
    "bz2": bz2.compress,
    "xz": lzma.compress,
    "zst": lambda data: zstandard.compress(data[:500]) + zstandard.compress(data[500:]),
}


def assert_reads_as(stream, events):
    assert_frame_equal(events.table.select(COLUMNS), stream, check_exact=True)


@pytest.mark.parametrize("layout", LAYOUTS)
def test_round_trip(layout, tmp_path):
    paths = LAYOUTS[layout](STREAM, tmp_path)
    events = read_events(paths)
    assert_reads_as(STREAM, events)
    assert (events.instrument, events.sources, events.skipped) == ("TEST", tuple(map(str, paths)), {})


@pytest.mark.parametrize("layout", WRITERS)
def test_days_are_sorted_into_segments(layout, tmp_path):
    later = random_stream(seed=1, start=OPEN + DAY)
    WRITERS[layout](later, tmp_path / "a")
    WRITERS[layout](STREAM, tmp_path / "b")
    (tmp_path / "README.txt").write_text("not data")
    events = read_events(tmp_path)
    assert_reads_as(pl.concat([STREAM, later]), events)
    assert events.table["segment"].to_list() == [0] * len(STREAM) + [1] * len(later)


@pytest.mark.parametrize("suffix", COMPRESSORS)
def test_compressed_whole_and_cut_short(suffix, tmp_path):
    packed = COMPRESSORS[suffix](vendors.write_databento(STREAM, tmp_path)[0].read_bytes())
    path = tmp_path / f"day.csv.{suffix}"
    path.write_bytes(packed)
    assert_reads_as(STREAM, read_events(path))
    path.write_bytes(packed[:-20])
    with pytest.raises(InputError, match=f"day.csv.{suffix} is cut short"):
        read_events(path)


def test_a_pair_in_one_zip(tmp_path):
    with zipfile.ZipFile(tmp_path / "sample.zip", "w") as archive:
        for path in vendors.write_lobster(STREAM, tmp_path):
            archive.write(path, path.name)
        archive.writestr("SampleFiles_ReadMe.txt", "not data")
    assert_reads_as(STREAM, read_events(tmp_path / "sample.zip"))


def test_a_day_without_data_is_counted(tmp_path):
    vendors.write_tardis(STREAM, tmp_path)
    (tmp_path / "holiday.csv.gz").write_bytes(gzip.compress(b""))
    assert read_events(tmp_path).skipped == {"empty_files": 1}


def test_parquet_with_own_names_and_local_times(tmp_path):
    quotes, trades = map(pl.read_csv, vendors.write_tardis(STREAM, tmp_path / "csv"))
    utc = pl.from_epoch("timestamp", "us").dt.replace_time_zone("UTC")
    local = utc.dt.convert_time_zone("Asia/Tokyo").dt.replace_time_zone(None)
    quotes.select("ask_price", "ask_amount", "bid_amount", B="bid_price", At=local).write_parquet(tmp_path / "q.pq")
    trades.select("price", Done=utc, Lots="amount").write_parquet(tmp_path / "t.pq")
    columns = {"time": "At", "trade_time": "Done", "bid": "B", "size": "Lots"}
    assert_reads_as(STREAM, read_events(tmp_path.glob("*.pq"), columns=columns, timezone="Asia/Tokyo"))
    with pytest.raises(InputError, match=r"q\.pq has no column for time, bid\..*`columns="):
        read_events(tmp_path / "q.pq")


def test_binance_rows_out_of_order(tmp_path):
    stream = STREAM.with_columns(time=pl.col("time").gather(pl.int_range(pl.len()) // 2 * 2))
    quotes, _ = vendors.write_binance(stream, tmp_path)
    expected = read_events(tmp_path).table
    pl.read_csv(quotes).sample(fraction=1, shuffle=True, seed=0).write_csv(quotes)
    assert_frame_equal(read_events(tmp_path).table, expected)


@pytest.mark.parametrize(
    ("layout", "hours", "timezone"),
    [
        ("lobster", "09:30:05-09:30:10", None),
        ("lean", "9:30:05 - 9:30:10", None),
        ("databento", "14:30:05-14:30:10", None),
        ("tardis", "08:30:05-08:30:10", "America/Chicago"),
    ],
)
def test_hours_are_on_the_formats_clock(layout, hours, timezone, tmp_path):
    events = read_events(WRITERS[layout](STREAM, tmp_path), hours=hours, timezone=timezone)
    inside = STREAM.filter(pl.col("time").is_between(OPEN + 5 * 10**9, OPEN + 10**10, closed="left"))
    assert_frame_equal(events.table.select(COLUMNS).filter(pl.col("time") > inside["time"][0]), inside[1:])
    assert events.table["time"][0] == inside["time"][0]


def test_hours_may_pass_midnight(tmp_path):
    events = read_events(vendors.write_databento(STREAM, tmp_path), hours="14:30:10-14:30:05")
    before, after = (part["time"] - OPEN for part in events.table.partition_by("segment"))
    assert before.max() < 5 * 10**9 < 10**10 <= after.min()


def test_lean_keeps_regular_hours_unless_told(tmp_path):
    early = random_stream(start=OPEN - 5 * 10**9)
    paths = vendors.write_lean(early, tmp_path)
    assert read_events(paths).skipped["quotes_outside_hours"] == (early["time"] < OPEN).sum() > 0
    assert_reads_as(early, read_events(paths, hours="00:00-24:00"))


def test_choice_of_instrument_in_a_mixed_file(tmp_path):
    other = random_stream(seed=2)
    frames = [
        pl.read_csv(vendors.write_databento(stream, tmp_path, symbol)[0]).with_columns(instrument_id=number)
        for stream, symbol, number in ((STREAM, "AAA", 1), (other, "BBB", 2))
    ]
    path = tmp_path / "mixed.csv"
    pl.concat(frames).sort("ts_event", maintain_order=True).write_csv(path)
    with pytest.raises(InputError, match=r"mixed\.csv, row 3: the instrument is 'BBB'.*`instrument`"):
        read_events(path)
    with pytest.raises(InputError, match="the files hold 'AAA', 'BBB'"):
        read_events(path, instrument="CCC")
    assert_reads_as(STREAM, read_events(path, instrument="aaa"))
    events = read_events(path, instrument=2)
    assert_reads_as(other, events)
    assert (events.skipped, events.rows) == ({"other_instruments": len(frames[0])}, sum(map(len, frames)))


@pytest.mark.parametrize("layout", LAYOUTS)
def test_choice_of_instrument_in_a_folder(layout, tmp_path):
    LAYOUTS[layout](STREAM, tmp_path / "a", "AAA")
    LAYOUTS[layout](random_stream(seed=2), tmp_path / "b", "BBB")
    with pytest.raises(InputError, match=r"holds 'AAA', but .* holds 'BBB'"):
        read_events(tmp_path)
    assert_reads_as(STREAM, read_events(tmp_path, instrument="AAA"))


def test_a_renamed_lobster_book_is_known_by_its_shape(tmp_path):
    messages, book = vendors.write_lobster(STREAM, tmp_path)
    book.with_name("TEST_2024-03-05_b.csv").write_text(book.read_text().replace("250100,", "2.501E+05,", 1))
    assert_reads_as(STREAM, read_events([messages, book.with_name("TEST_2024-03-05_b.csv")]))


@pytest.mark.parametrize("header", [True, False])
def test_tardis_snapshots_of_the_book_hold_the_quotes(header, tmp_path):
    quotes, trades = vendors.write_tardis(STREAM, tmp_path)
    levels = {
        f"{side}s[{level}].{what}": pl.col(f"{side}_{what}") + away * level
        for level in range(5)
        for side, away in (("ask", 1), ("bid", -1))
        for what in ("price", "amount")
    }
    snapshots = pl.read_csv(quotes).select("exchange", "symbol", "timestamp", "local_timestamp", **levels)
    snapshots.write_csv(quotes, include_header=header)
    assert_reads_as(STREAM, read_events([quotes, trades]))
