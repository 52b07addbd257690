"""The meaning of a column of times: numbers since 1970, written dates, or a date and a time of day in two columns."""

import re
from datetime import date, datetime
from zoneinfo import ZoneInfo

import numpy as np
import polars as pl

from lobenv.data.reading.cells import Cells
from lobenv.data.reading.hours import NEW_YORK, window_edges, within
from lobenv.support.errors import InputError
from lobenv.support.units import SECOND

TIME_UNITS = {"s": SECOND, "ms": 10**6, "us": 10**3, "ns": 1}
DAY = 86_400 * SECOND
_LAST_SECOND = 7_258_118_400  # the year 2200, well inside 64 bits of nanoseconds
_PLAUSIBLE_SECONDS = (631_152_000, 4_102_444_800)  # 1990 to 2100: narrow enough to tell the unit
_JITTER = 5 * SECOND  # rows may be out of order by this much without the clocks having gone back
_LEAST_SECONDS_SEEN, _SAMPLE_TIMES = 15, 2000
_UNIT_OR_DATE = "Give `time_unit`, or if it is a time of day, name the column of dates with `columns={'date': 'NAME'}`."

_DATES = ("%Y-%m-%d", "%Y/%m/%d", "%Y.%m.%d", "%Y%m%d", "%d.%m.%Y", "%d/%m/%Y", "%m/%d/%Y", "%d-%m-%Y", "%m-%d-%Y")
_NAMED_MONTHS = ("%d %B %Y", "%d-%B-%Y", "%d%b%Y", "%B %d, %Y")
_CLOCKS = ("T%H:%M:%S%.f%#z", " %H:%M:%S%.f%#z", "T%H:%M:%S%.f", " %H:%M:%S%.f", " %I:%M:%S%.f %p", ":%H:%M:%S%.f")
_SPELLINGS = [day + clock for day in _DATES + _NAMED_MONTHS for clock in _CLOCKS]
_PACKED = r'^[\s"]*((?:19|20)\d{6})[ T_-]?(\d\d)(\d\d)(\d\d)(?:\.?(\d{3}|\d{6}|\d{9}))?[\s"]*$'
_TIME_OF_DAY = r'^[\s"]*(0 days )?\d\d?:\d\d:'  # pandas writes a span of time with its days


def read_times(cells: Cells, name: str, unit: str | None, timezone: str, hours: str | None = None) -> np.ndarray:
    """Return nanoseconds since 1970 in UTC. A time with no offset is in `timezone`."""
    column = cells[name]
    if column.dtype == pl.Float32:
        cells.refuse(0, name, "stored as float32, which has lost its last digits. Export the times again.")
    if column.dtype == pl.String and column.head(100).str.contains(":", literal=True).any():
        if column.head(1).str.contains(_TIME_OF_DAY).any():
            column = _days(cells, name).dt.to_string("%Y-%m-%d ") + cells.words(name).str.strip_prefix("0 DAYS ")
        column = _dates(cells, name, _with_padded_fractions(column))
    elif unit is None and (unpacked := _unpack_date_and_clock(column)) is not None:
        column = _dates(cells, name, unpacked)
    elif (clock := _time_of_day(cells, name, unit)) is not None:
        column = (_days(cells, name).dt.epoch("ns") + clock).cast(pl.Datetime("ns"))
    if not isinstance(column.dtype, pl.Datetime):
        return _epoch_times(cells, name, unit)
    cells.require(column.dt.year().is_between(1970, 2199).fill_null(False), name, "not a time from 1970 to 2199")
    if column.dtype.time_zone is None and timezone != "UTC":
        return _from_local(cells, name, column, timezone, hours)
    return column.dt.epoch("ns").to_numpy()


def _with_padded_fractions(text: pl.Series) -> pl.Series:
    """Some feeds write 15 ms past the second as .15. No fraction then starts with 0, and some short ones end with it.

    Where only trailing zeros were dropped, it is the other way round.
    """
    pattern = r"(:\d\d[.,])(\d+)"
    fractions = text.gather_every(len(text) // _SAMPLE_TIMES + 1).str.extract(pattern, 2).drop_nulls()
    lengths = fractions.str.len_chars()
    if lengths.n_unique() < 2 or fractions.str.contains(r"^0\d").any():
        return text
    digits = int(lengths.to_numpy().max())
    if digits not in (3, 6, 9) or not fractions.str.contains(r"[1-9]0+$").any():
        return text
    parts = text.str.extract_groups(rf"^(.*?){pattern}(.*)$").struct.unnest()
    return (parts["1"] + parts["2"] + parts["3"].str.zfill(digits) + parts["4"]).fill_null(text)


def _unpack_date_and_clock(column: pl.Series) -> pl.Series | None:
    """Digits such as 20240305093000120, which in no unit are a time since 1970 in our century."""
    if column.dtype != pl.String and not column.dtype.is_integer():
        return None
    if not column.head(1).cast(pl.String).str.contains(_PACKED).any():
        return None
    return column.cast(pl.String).str.replace(_PACKED, "$1 $2:$3:$4.${5}0").str.replace(r"(\.\d{9})0$", "$1")


def _time_of_day(cells: Cells, name: str, unit: str | None) -> pl.Series | None:
    """Nanoseconds after midnight, or None if the column holds whole times."""
    column = cells[name]
    if column.dtype == pl.Time or isinstance(column.dtype, pl.Duration):
        return column.cast(pl.Duration("ns")).to_physical()
    if column.dtype == pl.Date:
        cells.refuse(0, name, "a date with no time of day. Name the column of times with `columns={'time': 'NAME'}`.")
    if "date" not in cells or column.dtype.is_temporal():
        return None
    clock = cells.numbers(name)
    if unit is not None and clock.max() * TIME_UNITS[unit] <= DAY:
        return pl.Series(np.rint(clock * TIME_UNITS[unit]).astype(np.int64))
    if _fitting_units(clock[0]):
        return None
    if (unpacked := _unpack_clock(clock)) is None:
        fix = "Give `time_unit` if it counts from midnight, or write it as 09:30:00.250."
        cells.refuse(0, name, f"a time of day in no known unit, and not packed as HHMMSS or HHMMSSmmm. {fix}")
    return pl.Series(unpacked)


def _unpack_clock(clock: np.ndarray) -> np.ndarray | None:
    """Nanoseconds after midnight of digits such as 93000120 for 09:30:00.120, or None if they may be anything else."""
    for scale in (1, 10**2, 10**3, 10**6, 10**9) if clock.min() >= 0 and clock.max() < 24e13 else ():
        whole, fraction = np.divmod(clock, scale)
        hour, minute, second = whole // 10_000, whole // 100 % 100, whole % 100
        if hour.max() >= 24 or minute.max() >= 60 or second.max() >= 60:
            continue
        # A count from midnight soon has 60 or more in the place of the seconds.
        if whole.max() <= 86_400 and (np.ptp(whole // 100) == 0 or len(np.unique(second)) < _LEAST_SECONDS_SEEN):
            return None
        seconds = (3600 * hour + 60 * minute + second).astype(np.int64)
        return seconds * SECOND + np.rint(fraction * (10**6 / scale) * 1000).astype(np.int64)
    return None


def _fitting_units(time: float) -> list[str]:
    low, high = _PLAUSIBLE_SECONDS
    return [unit for unit, size in TIME_UNITS.items() if low <= time / (SECOND / size) < high]


def _days(cells: Cells, name: str) -> pl.Series:
    """Midnight of each row's `date`."""
    if "date" not in cells:
        cells.refuse(0, name, "a time of day with no date. Name the column of dates with `columns={'date': 'NAME'}`.")
    text = cells.words("date").str.replace(r"([ T]0?0:00(:00[.0]*)?|\.0)$", "")
    return _dates(cells, "date", text + " 00:00:00")


def _from_local(cells: Cells, name: str, local: pl.Series, timezone: str, hours: str | None) -> np.ndarray:
    """When the clocks go back an hour comes twice, and the rows' order shows where its second pass begins."""
    first, second = (
        local.dt.replace_time_zone(timezone, ambiguous=which, non_existent="null").dt.epoch("ns")
        for which in ("earliest", "latest")
    )
    if first.has_nulls():
        fix = "Check `timezone`, or write the times in UTC or with their offset."
        cells.refuse(first.is_null().arg_true()[0], name, f"which the clocks of {timezone} skip. {fix}")
    time, repeated = first.to_numpy(writable=True), (first != second).arg_true().to_numpy()
    if time[0] > time[-1] and np.median(np.diff(time)) <= 0:
        repeated = repeated[::-1]  # the newest row is first
    for night in np.split(repeated, np.flatnonzero(np.abs(np.diff(time[repeated])) > DAY) + 1) if len(repeated) else ():
        turns = np.flatnonzero(np.diff(time[night]) < -_JITTER)
        if len(turns) == 1:
            time[night[turns[0] + 1 :]] = second.to_numpy()[night[turns[0] + 1 :]]
        elif within(time[night], window_edges(np.sort(time[night]), hours, timezone)).any():
            cells.refuse(
                int(night[0]),
                name,
                f"in the hour that the clocks of {timezone} repeat, and the rows' order does not show which of the two "
                "is meant. Leave that hour out with `hours`, or write the times in UTC or with their offset.",
            )
    return time


def _epoch_times(cells: Cells, name: str, unit: str | None) -> np.ndarray:
    rough = cells.numbers(name)
    if unit is None:
        low, high = _PLAUSIBLE_SECONDS
        fitting = _fitting_units(rough[0])
        if not fitting:
            cells.refuse(0, name, f"which is no time since 1970 in a known unit. {_UNIT_OR_DATE}")
        unit = fitting[0]
        seconds = rough / (SECOND / TIME_UNITS[unit])
        cells.require((seconds >= low) & (seconds < high), name, f"not in {unit} since 1970 as the first row is")
    scale = TIME_UNITS[unit]
    cells.require((rough >= 0) & (rough < _LAST_SECOND * (SECOND / scale)), name, f"out of range for {unit}")
    column = cells[name]
    if column.dtype.is_integer():
        return column.cast(pl.Int64).to_numpy() * scale
    text = column.cast(pl.String) if column.dtype.is_numeric() else cells.digits(name)
    # A spreadsheet keeps six digits of a long number, which leaves hours between distinct times.
    if rough[0] * scale > _PLAUSIBLE_SECONDS[0] * SECOND and text.str.contains(r"^\d(\.\d{0,7})?[eE]").all():
        cells.refuse(0, name, "which has lost its last digits. Use the file as the vendor wrote it.")
    exact = text.cast(pl.Decimal(38, 9), strict=False)
    cells.require(exact.is_not_null(), name, "not a time")
    return (exact.to_physical() // (SECOND // scale)).cast(pl.Int64).to_numpy()


def _dates(cells: Cells, name: str, text: pl.Series) -> pl.Series:
    text = text.str.strip_chars(' \t"').str.to_uppercase()
    text = text.str.replace(r"(:\d\d),(\d)", "$1.$2").str.replace(r" ?(UTC|GMT)$", "Z")
    if re.search(r"\d[D-]\d\d:\d\d:|:\d\d:\d\d:\d{3}$", text[0] or ""):  # as kdb+, FIX and some brokers write times
        text = text.str.replace(r"(\d)[D-](\d\d:\d\d:)", "$1 $2").str.replace(r"( \d\d?:\d\d:\d\d):(\d{3})$", "$1.$2")

    def parse(some: pl.Series, spelling: str) -> pl.Series:
        return some.str.to_datetime(spelling, time_unit="ns", strict=False, cache=name == "date")

    # Nanoseconds wrap round for a year far from ours, such as a year of two digits.
    cells.require(text.str.contains(r"^[^:]*(19[7-9]|2[01]\d)\d").fill_null(False), name, "not a date with its year")
    readings = [parse(text, spelling) for spelling in _SPELLINGS if not parse(text[:1], spelling).has_nulls()]
    if not readings:
        example = "2024-01-31" if name == "date" else "2024-01-31T09:30:00.250Z"
        cells.refuse(0, name, f"not a known spelling of a time. Write it as {example}.")
    best, *others = sorted(readings, key=pl.Series.null_count)
    cells.require(best.is_not_null(), name, "not a time as the first row writes it")
    if any(not other.has_nulls() and not other.equals(best) for other in others):
        cells.refuse(0, name, "which may have the day or the month first. Write dates as 2024-01-31.")
    return best


def in_order(cells: Cells, times: np.ndarray, tolerance: int) -> np.ndarray:
    """Level out small steps back in time, in a stream whose order is what counts."""
    if (times[1:] >= times[:-1]).all():
        return times
    levelled = np.maximum.accumulate(times)
    cells.require(levelled - times <= tolerance, "time", "earlier than in the rows above")
    return levelled


def new_york_times(cells: Cells, day: date, unit: int) -> np.ndarray:
    """Turn a time column that counts `unit` nanoseconds from midnight in New York into UTC."""
    clock = cells.numbers("time")
    cells.require((clock >= 0) & (clock <= 86_400 * SECOND / unit), "time", "not a time of day")
    clock = clock * unit
    # Counting back from noon keeps trading hours right on a day when the clocks change.
    midnight = int(datetime(day.year, day.month, day.day, 12, tzinfo=ZoneInfo(NEW_YORK)).timestamp()) - 12 * 3600
    stamps = np.rint(clock, out=clock).astype(np.int64)
    stamps += midnight * SECOND
    return stamps


def date_in_name(label: str, text: str) -> date:
    try:
        day = date.fromisoformat(text)
    except ValueError:
        day = date.min
    if not 1970 <= day.year < 2200:
        raise InputError(f"{label}: {text} in the name is not a date. Restore the vendor's file name.")
    return day
