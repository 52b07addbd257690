"""Data and fits in words, for a terminal and for a page."""

import datetime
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
    return f"{len(events):,} events{name}, {span}{matched}"


def reading_summary(events: Events) -> dict[str, Any]:
    """What `--json` says of the data."""
    return {
        "events": len(events),
        "skipped": events.skipped,
        "matched_share": events.matched_share,
        "notes": events.notes,
    }


def fit_table(fit: Calibration, config: Config) -> TextTable:
    market, task = config.market, config.task
    orders = ", ".join(f"{count:,} {kind}" for kind, count in fit.orders.items())
    rows = [
        ("fitted to", f"the book every {market.fitted_interval:g} s" if market.fitted_interval else "every order"),
        ("tick_size", f"{market.tick_size:g}"),
        ("lot_size", f"{market.lot_size:g}"),
        ("max_queue", f"{market.max_queue}, passed {fit.capped_share:.0%} of the time"),
        ("spread", f"{market.spread}, for {fit.spread_share:.0%} of the time: {fit.seconds:,.0f} s"),
        ("orders, in whole lots", orders),
        ("emptied queues", f"{fit.depletions:,}, of which {fit.moves:,} moved the price"),
        ("impact", f"{market.impact:.3g} for each lot that the queue across lacks"),
        ("missing_lots", f"{market.missing_lots:g}, which rounding adds to a thin queue"),
        ("task", f"{task.side} {task.quantity} in {task.horizon:g} s, deciding every {task.interval:g} s"),
        ("benchmark", task.benchmark),
        ("footprint", str(task.footprint).lower()),
    ]
    return TextTable(("fit", ""), rows, labels=2)


def skipped_tables(events: Events) -> list[TextTable]:
    """One table, or none if nothing was skipped."""
    rows = [(reason.replace("_", " "), f"{count:,}") for reason, count in events.skipped.items()]
    return [TextTable(("not order flow", "count"), rows)] if rows else []
