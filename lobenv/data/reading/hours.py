"""The times to keep: a daily window of trading hours, and a span of dates."""

import re
from contextlib import suppress
from datetime import date, datetime, timedelta
from zoneinfo import ZoneInfo

import numpy as np

from lobenv.support.errors import InputError
from lobenv.support.units import SECOND

NEW_YORK = "America/New_York"
REGULAR_HOURS = "regular"  # the session of the US stock exchanges, by their calendar

_DAY = 86_400
_OPEN, _EARLY_CLOSE, _CLOSE = 34_200, 46_800, 57_600  # 09:30, 13:00 and 16:00
_OTHER_EARLY_CLOSES = (date(1997, 12, 26), date(1999, 12, 31), date(2003, 12, 26))
_WEDNESDAY, _FRIDAY = 2, 4
_CLOCK = r"\s*(\d\d?):([0-5]\d)(?::([0-5]\d))?\s*"


def parse_hours(hours: str) -> tuple[int, int]:
    """Return the window's start and end in seconds after midnight. One that passes midnight ends on the next day."""
    if isinstance(hours, str) and hours == REGULAR_HOURS:
        return _OPEN, _CLOSE
    if isinstance(hours, str) and (match := re.fullmatch(f"{_CLOCK}[-–]{_CLOCK}", hours)):
        parts = [int(part or 0) for part in match.groups()]
        start, end = (3600 * hour + 60 * minute + second for hour, minute, second in (parts[:3], parts[3:]))
        if start < _DAY and end <= _DAY and start != end:
            return start, end if end > start else end + _DAY
    raise InputError(f"hours is {hours!r:.60}. Give two different times of day, as in '09:30-16:00', or 'regular'.")


def parse_moment(name: str, given: object) -> datetime | None:
    """`since` or `until`. A date alone is the midnight at which that day starts."""
    if given is None:
        return None
    if isinstance(given, str | date | np.datetime64):
        text = re.sub(r"^(\d{4})[/.](\d\d)[/.]", r"\1-\2-", str(given).strip())
        text = re.sub(r"[ T](\d:)", r" 0\1", re.sub(r"^\d{4}-\d\d$", r"\g<0>-01", text))
        with suppress(ValueError):
            moment = datetime.fromisoformat(text)
            if 1900 <= moment.year < 2200:
                return moment
    raise InputError(f"`{name}` is {given!r:.60}. Give a date as 2024-03-05, or with a time as '2024-03-05 13:00'.")


def check_timezone(timezone: str) -> None:
    try:
        ZoneInfo(timezone)
    except (KeyError, ValueError, TypeError, OSError):
        raise InputError(f"timezone is {timezone!r:.60}. Give a name such as 'UTC' or 'America/Chicago'.") from None


def within(time: np.ndarray, edges: np.ndarray) -> np.ndarray:
    """Mark the times that are in a window, given `window_edges`."""
    return np.searchsorted(edges, time, side="right") % 2 == 1


def window_edges(time: np.ndarray, hours: str | None, timezone: str) -> np.ndarray:
    """Return the opening and closing times, in turn, of every window near the sorted `time`."""
    start, end = (0, _DAY) if hours is None else parse_hours(hours)
    if end - start == _DAY:
        return np.array([np.iinfo(np.int64).min, np.iinfo(np.int64).max])
    midnights = np.arange(time[0] // (_DAY * SECOND), time[-1] // (_DAY * SECOND) + 1) * _DAY * SECOND
    days = np.unique(time[np.searchsorted(time, midnights)] // (_DAY * SECOND))
    epoch = datetime(1970, 1, 1, tzinfo=ZoneInfo(NEW_YORK if hours == REGULAR_HOURS else timezone))
    edges = []
    for day in np.unique(days[:, None] + np.arange(-2, 2)).tolist():
        midnight = epoch + timedelta(day)
        close = _EARLY_CLOSE if hours == REGULAR_HOURS and closes_early(midnight.date()) else end
        edges += [int((midnight + timedelta(seconds=second)).timestamp()) for second in (start, close)]
    return np.maximum.accumulate(np.array(edges, np.int64)) * SECOND


def closes_early(day: date) -> bool:
    """Say whether the US stock exchanges close at 13:00, by the NYSE's rules since 1993."""
    weekday = day.weekday()
    if (day.month, day.day) == (7, 3):
        return day.year >= 2013 if weekday == _WEDNESDAY else day.year >= 1995 and weekday < _FRIDAY
    if (day.month, day.day) == (7, 5):
        return weekday == _FRIDAY and 1995 <= day.year < 2013
    after_thanksgiving = day.month == 11 and 23 <= day.day <= 29 and weekday == _FRIDAY
    return after_thanksgiving or ((day.month, day.day) == (12, 24) and weekday < _FRIDAY) or day in _OTHER_EARLY_CLOSES


def early_close_doubts(time: np.ndarray, hours: str | None, timezone: str) -> list[str]:
    """Tell of a US stock's quotes that pass for the regular session on a day when it had ended."""
    if hours == REGULAR_HOURS or (hours is not None and parse_hours(hours)[1] > _CLOSE and timezone == NEW_YORK):
        return []
    usual, actual = (window_edges(time, session, NEW_YORK) for session in ("09:30-16:00", REGULAR_HOURS))
    for start, end in np.searchsorted(time, np.stack([actual, usual], axis=1)):
        if start < end and within(time[start:end], window_edges(time, hours, timezone)).any():
            day = np.datetime64(int(time[start]), "ns").astype("datetime64[D]")
            return [f"the exchanges closed at 13:00 on {day}, but later quotes were read. Set `hours` to 'regular'."]
    return []
