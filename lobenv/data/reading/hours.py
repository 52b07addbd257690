"""A daily window of trading hours."""

import re
from datetime import datetime, timedelta
from zoneinfo import ZoneInfo

import numpy as np

from lobenv.data.reading.cells import SECOND
from lobenv.support.errors import InputError

_DAY = 86_400
_CLOCK = r"\s*(\d\d?):([0-5]\d)(?::([0-5]\d))?\s*"


def parse_hours(hours: str) -> tuple[int, int]:
    """Return the window's start and end in seconds after midnight. One that passes midnight ends on the next day."""
    if isinstance(hours, str) and (match := re.fullmatch(f"{_CLOCK}[-–]{_CLOCK}", hours)):
        parts = [int(part or 0) for part in match.groups()]
        start, end = (3600 * hour + 60 * minute + second for hour, minute, second in (parts[:3], parts[3:]))
        if start < _DAY and end <= _DAY and start != end:
            return start, end if end > start else end + _DAY
    raise InputError(f"hours is {hours!r:.60}. Give two different times of day, as in '09:30-16:00'.")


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
    epoch = datetime(1970, 1, 1, tzinfo=ZoneInfo(timezone))
    nearby = np.unique(days[:, None] + np.arange(-2, 2)).tolist()
    edges = [int((epoch + timedelta(day, second)).timestamp()) for day in nearby for second in (start, end)]
    return np.maximum.accumulate(np.array(edges, np.int64)) * SECOND
