"""One market in the shapes that people keep it in. Each must give the events of a table of quotes and one of trades."""

import bz2
import lzma
import zipfile

import numpy as np
import polars as pl
import pytest
import zstandard
from polars import col, lit, when
from polars.testing import assert_frame_equal
from vendor_files import COLUMNS, OPEN, frames_of, random_stream

from lobenv import InputError, ModelWarning
from lobenv.data import read_events

pytestmark = pytest.mark.filterwarnings("error")

DAY = 86_400 * 10**9
STREAM = pl.concat([random_stream(400, day, OPEN + day * DAY) for day in range(3)])
QUOTES, TRADES = frames_of(STREAM)
BOOK = COLUMNS[1:5]
STAMP = pl.from_epoch("time", "ns")


def assert_same(found, expected=None, **options):
    expected = read_events(expected or [QUOTES, TRADES], **options).table
    assert expected["bid_traded"].sum() > 0
    assert_frame_equal(read_events(found, **options).table, expected)


def saved(frame, folder, name="data.csv"):
    frame.write_csv(folder / name)
    return folder / name


def books_with_trades():
    return QUOTES.join(TRADES.drop("side"), "time", "left", maintain_order="left")


def with_volume():
    volume = col("size").fill_null(0).cum_sum().over(col("time") // DAY)
    return books_with_trades().select("time", *BOOK, last=col("price").forward_fill(), volume=volume)


def book_before_the_trade():
    """A trade's row repeats the book, and the next row shows what it did."""
    before = QUOTES.with_columns(col(BOOK).shift()).join(TRADES.drop("side"), "time")
    return pl.concat([before, QUOTES], how="diagonal").sort("time", maintain_order=True)


def by_sides(trades=True):
    def changed(side):
        is_new = (col(side).diff() != 0) | (col(f"{side}_size").diff() != 0) | (col("time").diff() > DAY // 2)
        rows = QUOTES.filter(is_new.fill_null(True))
        return rows.select("time", type=lit(side.upper()), price=side, size=f"{side}_size")

    traded = TRADES.select("time", type=lit("TRADE"), price="price", size="size")
    return pl.concat([traded] * trades + [changed("bid"), changed("ask")]).sort("time", maintain_order=True)


def with_empty_cells():
    return pl.concat([TRADES, QUOTES], how="diagonal").sort("time", maintain_order=True)


def sweeps_with_no_book():
    """Each trade is two fills, of which the first shows an empty book."""
    rows = books_with_trades().with_columns(col("size") / 2)
    blank = rows.drop_nulls().with_columns(**dict.fromkeys(BOOK, 0.0))
    return pl.concat([blank, rows]).sort("time", maintain_order=True)


SHAPES = {
    "a last price and a size": books_with_trades,
    "the volume so far": with_volume,
    "the book before the trade": book_before_the_trade,
    "BID, ASK and TRADE": by_sides,
    "empty cells": with_empty_cells,
    "sweeps with no book": sweeps_with_no_book,
}


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("dates", [{}, {"since": "2024-03-06", "until": "2024-03-07 14:30:20"}], ids=["all", "dates"])
def test_one_table_gives_the_events_of_two(shape, dates, tmp_path):
    assert_same(saved(SHAPES[shape](), tmp_path), **dates)
    assert_same(SHAPES[shape](), **dates)


@pytest.mark.parametrize("nothing", ["NaN", "NULL", "\\N"])
def test_a_database_s_word_for_an_empty_cell(nothing, tmp_path):
    with_empty_cells().write_csv(tmp_path / "data.csv", null_value=nothing)
    assert_same(tmp_path)


def test_rows_of_another_kind_are_named():
    rows = by_sides()
    with pytest.warns(ModelWarning, match="rows of the kind 'SETTLE' are not"):
        assert_same(pl.concat([rows, rows.tail(1).with_columns(type=lit("SETTLE"))]))


@pytest.mark.parametrize("wide", [False, True])
def test_quotes_with_one_side_in_each_row(wide, tmp_path):
    quotes = by_sides(trades=False).select("time", "price", "size", side=col("type").str.to_lowercase())
    if wide:
        cells = {
            f"{side}{end}": when(col("side") == side).then(name)
            for side in ("bid", "ask")
            for end, name in (("", "price"), ("_size", "size"))
        }
        quotes = quotes.select("time", **cells)
    assert_same([saved(quotes, tmp_path, "prices.csv"), saved(TRADES, tmp_path, "trades.csv")])


@pytest.mark.parametrize("shape", [books_with_trades, with_volume])
def test_the_opening_auction_meets_no_queue(shape):
    rows = shape()
    opens = (col("time").diff() > DAY // 2).fill_null(True)
    if "volume" in rows.columns:
        rows = rows.with_columns(col("volume") + 90_000, last=when(opens).then(25.0).otherwise("last"))
    else:
        rows = rows.with_columns(
            price=when(opens).then(25.0).otherwise("price"), size=when(opens).then(9e4).otherwise("size")
        )
    assert_same(rows)
    assert read_events(rows).skipped["auction_trades"] >= 2


@pytest.mark.parametrize(
    ("names", "first"),
    [
        ("bid_price_{} ask_price_{} bid_size_{} ask_size_{}", 0),
        ("BidPrice{} OfferPrice{} BidOrderQty{} OfferOrderQty{}", 1),
        ("BP{} SP{} BV{} SV{}", 1),
        ("bids[{}].price asks[{}].price bids[{}].amount asks[{}].amount", 0),
        ("申买价{} 申卖价{} 申买量{} 申卖量{}", 1),
    ],
)
def test_of_numbered_levels_the_best_is_read(names, first, tmp_path):
    levels = {
        name.format(level + first): col(column) + level * step
        for level in (10, 1, 0)
        for name, column, step in zip(names.split(), BOOK, (-0.01, 0.01, 7, 7), strict=True)
    }
    assert_same([saved(QUOTES.select("time", **levels), tmp_path), TRADES])


CLOCKS = {
    "packed": {"date": STAMP.dt.strftime("%Y%m%d"), "time": STAMP.dt.strftime("%H%M%S%3f").cast(pl.Int64)},
    "futures": {
        "TradingDay": STAMP.dt.strftime("%Y%m%d"),
        "UpdateTime": STAMP.dt.strftime("%H:%M:%S"),
        "UpdateMillisec": STAMP.dt.millisecond(),
    },
    "packed with its date": {"datetime": STAMP.dt.strftime("%Y%m%d%H%M%S%3f")},
    "FIX": {"time": STAMP.dt.strftime("%Y%m%d-%H:%M:%S%.3f")},
    "colon": {"date": STAMP.dt.strftime("%Y/%m/%d"), "time": STAMP.dt.strftime("%H:%M:%S:%3f")},
    "kdb+": {"time": STAMP.dt.strftime("%Y.%m.%dD%H:%M:%S%.9f")},
    "DolphinDB": {"DateTime": STAMP.dt.strftime("%Y.%m.%dT%H:%M:%S%.3f")},
    "PostgreSQL": {
        "ts": STAMP.dt.strftime("%Y-%m-%d %H:%M:%S%.6f").str.strip_chars_end("0").str.strip_suffix(".") + "+00"
    },
    "unpadded": {"time": pl.format("{}.{}", STAMP.dt.strftime("%Y-%m-%d %H:%M:%S"), STAMP.dt.millisecond())},
}


@pytest.mark.parametrize("clock", CLOCKS)
def test_spellings_of_times(clock, tmp_path):
    assert_same(saved(books_with_trades().select(pl.exclude("time"), **CLOCKS[clock]), tmp_path))


@pytest.mark.parametrize(
    ("encoding", "names"),
    [
        ("gbk", "时间 买一价 卖一价 买一量 卖一量 最新价 总量"),
        ("big5", "時間 買價 賣價 買量 賣量 成交價 總量"),
        ("cp932", "時刻 買気配値 売気配値 買気配数量 売気配数量 現在値 出来高"),
    ],
)
def test_chinese_and_japanese_encodings(encoding, names, tmp_path):
    rows = with_volume()
    rows.columns = names.split()
    (path := tmp_path / "data.csv").write_bytes(rows.write_csv().encode(encoding))
    assert_same(path)


def test_files_that_follow_on_are_one_stretch_and_a_missing_one_is_a_break(tmp_path):
    for name, table in (("quotes", QUOTES), ("trades", TRADES)):
        for (part,), rows in table.group_by(col("time") // (4 * 10**9)):
            rows.write_parquet(tmp_path / f"{name}_{part}.parquet")
    assert_same(tmp_path)
    sorted(tmp_path.glob("quotes_*"))[4].unlink()
    assert read_events(tmp_path).table["segment"].n_unique() == 4


def test_the_dates_are_on_the_clock_of_the_hours_and_until_is_left_out():
    cut = STREAM["time"][600]
    local = str(np.datetime64(cut + 8 * 3600 * 10**9, "ns").astype("datetime64[ms]"))
    before, after = (
        read_events([QUOTES, TRADES], timezone="Asia/Taipei", **{key: local}) for key in ("until", "since")
    )
    assert before.table["time"][-1] < cut == after.table["time"][0] and len(before) + len(after) == len(STREAM)
    with pytest.raises(InputError, match="`since` is 'March'"):
        read_events([QUOTES, TRADES], since="March")


def test_an_instrument_is_chosen_by_its_column_or_its_file_and_is_never_ignored(tmp_path):
    rows, other = books_with_trades(), books_with_trades().with_columns(col("bid", "ask", "price") + 5)
    expected = read_events([QUOTES, TRADES]).table
    both = pl.concat([other.with_columns(SecurityID=600001), rows.with_columns(SecurityID=600002)])
    files = [saved(other, tmp_path, "600001_md.csv"), saved(rows, tmp_path, "600002_md.csv")]
    for source in (both, files):
        assert_frame_equal(read_events(source, instrument=600002).table, expected)
    with pytest.warns(ModelWarning, match="all its rows were taken for 'XYZ'"):
        read_events(rows, instrument="XYZ")


@pytest.mark.parametrize(("behind", "removed", "sign"), [(200, 0, "leaps far"), (3, 0.4, "has the size 0")])
def test_a_stream_of_changed_levels_is_refused(behind, removed, sign):
    rng = np.random.default_rng(0)
    depth = (rng.random(len(QUOTES)) < 0.2) * rng.integers(1, behind, len(QUOTES))
    kept = (depth == 0) | (rng.random(len(QUOTES)) >= removed)
    with pytest.raises(InputError, match=f"does not hold a book's best prices.*{sign}.*changed levels"):
        read_events([QUOTES.with_columns(col("bid") - depth / 100, col("bid_size") * kept), TRADES])


@pytest.mark.parametrize("compress", [lzma.compress, bz2.compress, zstandard.compress])
def test_no_stream_of_a_compressed_file_is_lost(compress, tmp_path):
    text, path = QUOTES.write_csv().encode(), tmp_path / "quotes.csv.gz"
    first, second = compress(text[:9000]), compress(text[9000:])
    path.write_bytes(first + bytes(4) + second + bytes(8))
    assert_same([path, TRADES])
    for damaged in (b"?" + second[1:], second[:-9]):
        path.write_bytes(first + damaged)
        with pytest.raises(InputError, match="cut short or damaged"):
            read_events([path, TRADES])


def test_a_sound_file_is_not_called_damaged(tmp_path):
    wide = zstandard.ZstdCompressor(compression_params=zstandard.ZstdCompressionParameters(window_log=28)).compressobj()
    (path := tmp_path / "quotes.zst").write_bytes(wide.compress(QUOTES.write_csv().encode()) + wide.flush())
    assert_same([path, TRADES])
    with zipfile.ZipFile(path := tmp_path / "quotes.zip", "w") as archive:
        archive.writestr("quotes.csv", "")
        archive.infolist()[0].compress_type = 9
    with pytest.raises(InputError, match=r"such as Deflate64\. Unpack it first"):
        read_events([path, TRADES])
