"""Real instruments, each cut into an earlier part to choose on and a later part to judge on."""

from pathlib import Path
from typing import NamedTuple

from lobenv.data import Events, read_events


class Part(NamedTuple):
    files: str  # a pattern within the data's folder
    hours: str | None = None
    timezone: str | None = None
    since: str | None = None
    until: str | None = None

    def read(self, root: Path) -> Events:
        options = self._asdict()
        return read_events(sorted(root.glob(options.pop("files"))), **options)


class Instrument(NamedTuple):
    size: float
    horizon: float
    earlier: Part
    later: Part


def _by_day(name: str) -> tuple[Part, Part]:
    return Part(f"lean/{name}/2013100[78]_*"), Part(f"lean/{name}/20131009_*")


def _by_hours(files: str, earlier: str, later: str, timezone: str | None = None) -> tuple[Part, Part]:
    return Part(files, earlier, timezone), Part(files, later, timezone)


_STOCK_HOURS = ("09:30-11:30", "13:00-14:57", "Asia/Shanghai")
_FUTURES_HOURS = ("21:00-02:30", "09:00-15:00", "Asia/Shanghai")
_FUTURES = {"i1801": 200, "m1801": 60, "MA801": 20, "al1801": 6, "rb1801": 20}

#: Hours or days of thirteen instruments of many kinds.
PANEL = {
    "AIG": Instrument(200, 30, *_by_day("aig")),
    "BAC": Instrument(8000, 60, *_by_day("bac")),
    "IBM": Instrument(100, 30, *_by_day("ibm")),
    "AMZN": Instrument(100, 30, *_by_hours("lobster/AMZN_*", "09:30-12:45", "12:45-16:00")),
    "ES": Instrument(4, 30, *_by_hours("databento/ESH4_*", "23:00-23:30", "23:30-00:00")),
    "600961": Instrument(3000, 60, *_by_hours("shanghai/*", *_STOCK_HOURS)),
    "600536": Instrument(600, 60, *_by_hours("shanghai-wide/*", *_STOCK_HOURS)),
    "RTS": Instrument(3, 30, *_by_hours("moex/*", "10:00-15:00", "15:00-23:50", "Europe/Moscow")),
    **{
        name: Instrument(size, 60, *_by_hours(f"china-futures/{name}/*", *_FUTURES_HOURS))
        for name, size in _FUTURES.items()
    },
}


def _by_months(files: str, hours: str, timezone: str, cut: str, end: str | None = None) -> tuple[Part, Part]:
    return Part(files, hours, timezone, until=cut), Part(files, hours, timezone, cut, end)


_TAIWAN = ("09:00-13:25", "Asia/Taipei", "2023-06-01")
_GULF = ("10:00-14:45", "Asia/Dubai", "2025-08-01", "2025-10-16")

#: Months of four stocks, each on one venue. A large order is `CLIPS` times the size, over as many times the horizon.
LONG_PANEL = {
    "2498": Instrument(10, 120, *_by_months("taiwan/2498_*", *_TAIWAN)),
    "3105": Instrument(10, 120, *_by_months("taiwan/3105_*", *_TAIWAN)),
    "FAB": Instrument(5000, 300, *_by_months("bloomberg/fab*", *_GULF)),
    "ADIB": Instrument(3000, 300, *_by_months("bloomberg/adib*", *_GULF)),
}
LATENCY, CLIPS = 0.05, 10
