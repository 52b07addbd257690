"""Data and fits in words, for a terminal and for a page."""

import datetime
from dataclasses import replace
from typing import Any
from zoneinfo import ZoneInfo

from lobenv import Config
from lobenv.data import Calibration, Events
from lobenv.support.text import TextTable


def describe_data(events: Events) -> str:
    zone = ZoneInfo(events.timezone)
    first, last = (datetime.datetime.fromtimestamp(events.table["time"][row] // 10**9, zone) for row in (0, -1))
    name = f" of {events.instrument}" if events.instrument else ""
    span = f"{first:%Y-%m-%d %H:%M} to {last:%Y-%m-%d %H:%M} ({events.timezone})"
    share = events.matched_share
    matched = "" if share is None else f", in which {share:.0%} of the traded volume reaches a queue"
    return f"{len(events):,} {'snapshots' if events.feed == 'snapshots' else 'events'}{name}, {span}{matched}"


def reading_summary(events: Events) -> dict[str, Any]:
    """What `--json` says of the data."""
    return {
        "events": len(events),
        "skipped": events.skipped,
        "feed": events.feed,
        "matched_share": events.matched_share,
        "notes": events.notes,
    }


def fit_table(fit: Calibration, config: Config) -> TextTable:
    """The fit, with the config as the user's settings changed it."""
    return replace(fit, config=config).table()


def skipped_tables(events: Events) -> list[TextTable]:
    """One table, or none if nothing was skipped."""
    rows = [(reason.replace("_", " "), f"{count:,}") for reason, count in events.skipped.items()]
    return [TextTable(("rows left out", "count"), rows)] if rows else []
