"""Data frames, and times as they hold them."""

import datetime

import pandas as pd
import polars as pl
import pytest
import vendor_files as vendors
from polars import col
from polars.testing import assert_frame_equal
from vendor_files import COLUMNS, frames_of, random_stream

from lobenv import InputError
from lobenv.data import read_events

pytestmark = pytest.mark.filterwarnings("error::lobenv.ModelWarning")

STREAM = random_stream()
ZONE = "America/New_York"
LOCAL = col("time").cast(pl.Datetime("ns", "UTC")).dt.convert_time_zone(ZONE).dt.replace_time_zone(None)


def assert_reads_as(stream, sources, **options):
    assert_frame_equal(read_events(sources, **options).table.select(COLUMNS), stream)


def local(frame):
    return pd.to_datetime(frame["time"], utc=True).dt.tz_convert(ZONE)


def by_day(frame, clock):
    naive = local(frame).dt.tz_localize(None)
    return frame.assign(date=naive.dt.date, time=clock(naive))


@pytest.mark.parametrize(
    "change",
    [
        lambda frame: frame,
        lambda frame: frame.convert_dtypes(),
        lambda frame: frame.astype(object),
        lambda frame: frame.astype(str),
        lambda frame: frame.assign(symbol=pd.Categorical(["TEST"] * len(frame)), note=[[1, "a"]] * len(frame)),
        lambda frame: frame.assign(time=local(frame)),
        lambda frame: frame.assign(time=local(frame).astype(object)),
        lambda frame: frame.assign(time=local(frame)).set_index("time"),
        lambda frame: frame.set_index(local(frame).rename(None)).drop(columns="time"),
        lambda frame: by_day(frame, lambda time: time.dt.time),
        lambda frame: by_day(frame, lambda time: time - time.dt.normalize()),
        lambda frame: by_day(frame, lambda time: (time - time.dt.normalize()).astype(str)),
    ],
)
def test_pandas(change):
    frames = [change(pd.DataFrame(frame.to_dict(as_series=False))) for frame in frames_of(STREAM)]
    assert_reads_as(STREAM, frames, timezone=ZONE)


def test_frames_lazy_or_beside_files(tmp_path):
    quotes, trades = frames_of(STREAM)
    trades.write_csv(tmp_path / "trades.csv")
    for sources in ([quotes.lazy(), trades], (tmp_path, quotes), {"quotes": quotes, "trades": trades}):
        assert_reads_as(STREAM, sources)
    assert read_events([quotes, trades]).sources == ("data frame 1", "data frame 2")
    with pytest.raises(InputError, match="data frame 2 has no rows"):
        read_events([quotes, trades.clear()])


@pytest.mark.parametrize("read", [pl.read_csv, pd.read_csv])
@pytest.mark.parametrize("layout", ["databento", "databento-pretty", "tardis", "binance", "polygon"])
def test_vendors_files_by_way_of_frames(layout, read, tmp_path):
    assert_reads_as(STREAM, map(read, vendors.WRITERS[layout](STREAM, tmp_path)))


def test_lobster_frames_have_no_date(tmp_path):
    table = read_events([pd.read_csv(path, header=None) for path in vendors.write_lobster(STREAM, tmp_path)]).table
    assert_frame_equal(table.select(COLUMNS[1:]), STREAM.drop("time"))


def test_a_date_and_a_time_in_two_columns():
    frames = [frame.with_columns(Session=LOCAL.dt.date(), time=LOCAL.dt.time()) for frame in frames_of(STREAM)]
    options = {"columns": {"date": "Session"}, "timezone": ZONE}
    assert_reads_as(STREAM, frames, **options)
    with pytest.raises(InputError, match=r"no date\. Name the column"):
        read_events(frames)
    counted = [frame.with_columns(col("time").to_physical() // 10**6) for frame in frames]
    assert_reads_as(STREAM, counted, time_unit="ms", **options)
    with pytest.raises(InputError, match="Give `time_unit`"):
        read_events(counted, **options)


def through_the_night(month, day):
    """Five hours from midnight in New York."""
    midnight = int(datetime.datetime(2024, month, day, tzinfo=vendors.NEW_YORK).timestamp()) * 10**9
    stream = STREAM.with_columns(time=midnight + (col("time") - vendors.OPEN) * 900)
    return stream, [frame.with_columns(time=LOCAL) for frame in frames_of(stream)]


@pytest.mark.parametrize("newest_first", [False, True])
@pytest.mark.parametrize("night", [(3, 10), (11, 3)])
def test_local_times_across_a_change_of_the_clocks(night, newest_first):
    stream, frames = through_the_night(*night)
    assert_reads_as(stream, [frame.reverse() if newest_first else frame for frame in frames], timezone=ZONE)


def test_a_repeated_hour_that_was_sorted_away():
    stream, frames = through_the_night(11, 3)
    frames = [frame.sort("time") for frame in frames]
    with pytest.raises(InputError, match=r"repeat.*`hours`"):
        read_events(frames, timezone=ZONE)
    events = read_events(frames, timezone=ZONE, hours="02:00-06:00")
    assert events.table["time"].equals(stream.filter(LOCAL.dt.hour() >= 2)["time"])
