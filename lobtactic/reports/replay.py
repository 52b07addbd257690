"""What `replay --out` writes: the table of episodes, and a page with the forecast, each day's edge and the tail."""

from pathlib import Path
from typing import Any

import numpy as np
import polars as pl
from matplotlib.figure import Figure

from agents import Replay
from agents.backtest.episodes import mean_interval
from agents.backtest.results import OPTIMAL_NOTE
from agents.trading.formatting import in_units, plus_minus, unit_names
from lobenv.data import Events
from lobenv.support.archive import save_csv
from lobenv.support.text import TextTable, number
from lobtactic.figures.drawing import BLUE, GREEN, GREY, ORANGE, PURPLE, RED, SKY, literal, panels
from lobtactic.reports.calibration_tables import describe_data
from lobtactic.reports.page import Page

EPISODES_VERSION = 1
EPISODES_FILE, REPORT_FILE = "episodes.csv", "report.html"

_MOST_FILES_NAMED, _MOST_DAYS_LABELLED = 12, 12
_QUANTILES = {"best 1%": 0.01, "median": 0.5, "worst 10%": 0.9, "worst 1%": 0.99, "worst": 1.0}
_BASELINES = {
    "cross": "Of the other rows, cross sends a market order at once, and wait sends it at the deadline.",
    "imbalance": "The rule imbalance crosses when the queue across is much shorter than its own, and otherwise rests.",
    "twap": "The rows twap and twap_join keep an even pace, the first by market orders alone.",
    "optimal": OPTIMAL_NOTE,
}
_COLOURS = (BLUE, GREY, ORANGE, GREEN, RED, PURPLE, SKY)


def write(result: Replay, events: Events, origin: str | None, warnings: list[str], folder: Path) -> None:
    """`origin` names the tuned folder or the config that gave the terms."""
    page = _page(result, events, origin, warnings)
    (folder / REPORT_FILE).unlink(missing_ok=True)  # so that a kill leaves no old page beside a new table
    utc = pl.from_epoch("time", "ns").dt.strftime("%Y-%m-%d %H:%M:%S%.3f")
    table = result.table.select(pl.lit(EPISODES_VERSION).alias("version"), pl.all(), utc=utc)
    save_csv(folder / EPISODES_FILE, table.columns, table.iter_rows())
    page.save(folder / REPORT_FILE)


def name_files(events: Events) -> str:
    names, half = [Path(source).name for source in events.sources], _MOST_FILES_NAMED // 2
    if len(names) > _MOST_FILES_NAMED:
        names[half:-half] = [f"{len(names) - 2 * half:,} more"]
    return ", ".join(names)


def _page(result: Replay, events: Events, origin: str | None, warnings: list[str]) -> Page:
    name = result.subject
    page = Page(f"A replay on {events.instrument or 'your data'}").paragraph(result.verdict())
    for warning in warnings:
        page.warning(warning)
    page.table(result.main_table()).paragraph(
        "Join is the plain tactic of resting at the best price until the order is filled or the deadline comes. Each "
        f"policy played the same {result.episodes:,} orders, half to buy and half to sell, and ± gives a 95% interval. "
        f"A basis point (bp) is a ten-thousandth of the price. {result.caveat()}"
    )
    page.paragraph(" ".join(text for other, text in _BASELINES.items() if other in result.policies))
    terms = f" The terms are those of {origin}." if origin else ""
    page.heading("What was replayed").paragraph(f"{describe_data(events)}, from {name_files(events)}.")
    page.paragraph(result.terms + terms)
    if result.forecasts:
        page.heading("The forecast and the result").table(_beside_forecasts(result))

    if name != "join":
        days = _by_day(result, events.timezone)
        page.heading("Day by day").paragraph(
            f"What {name} saved versus join on each day, with a 95% interval. An edge that comes from one or two days "
            "is less likely to last."
        ).figure(_days_figure(days, result), f"The saving of {name} versus join, by day")
    page.heading("The spread of costs").paragraph(
        "Single orders cost far more or less than the mean, as the price moves while they wait. The curves give the "
        "share of orders whose slippage, the price paid less the mid at the start, was above each amount. The scale "
        "is logarithmic, so that the rare dear orders show."
    ).figure(_tail_figure(result), "The share of orders above each slippage").table(_quantiles(result))
    page.heading("In detail")
    for part in result.details():
        page.table(part) if isinstance(part, TextTable) else page.paragraph(part)
    return page.paragraph(f"{EPISODES_FILE}, beside this page, has a row for each policy and order.")


def _beside_forecasts(result: Replay) -> TextTable:
    measures = {
        "versus_join": ("saving versus join", "value_versus_join"),
        "versus_twap": ("saving versus TWAP", "value_versus_twap"),
        "value": ("value", "value_interval"),
    }
    rows = [
        (name, label, source, *in_units(found, result.units), plus_minus(found))
        for name, forecast in result.forecasts.items()
        for key, (label, attribute) in measures.items()
        if key in forecast
        for source, found in (("forecast", forecast[key]), ("result", getattr(result.policies[name], attribute)))
    ]
    return TextTable(
        ("tactic", "measure", "", *unit_names("identity" if result.units else None, result.units)), rows, 3
    )


def _by_day(result: Replay, timezone: str) -> list[tuple[Any, ...]]:
    """Each day's date, and an interval in ticks. A buyer and a seller who start together count as one."""
    day = pl.from_epoch("time", "ns").dt.replace_time_zone("UTC").dt.convert_time_zone(timezone).dt.date()
    edges = result.table.filter(policy=result.subject).group_by("time").agg(edge=pl.col("value_versus_join").mean())
    days = edges.sort("time").group_by(day.alias("day"), maintain_order=True).agg("edge")
    block = max(round(result.episodes / 2 / result.blocks), 1)
    return [
        (str(date), *(mean_interval(np.array(series), block) if len(series) > 1 else 2 * series))
        for date, series in days.iter_rows()
    ]


def _unit(result: Replay) -> tuple[float, str]:
    return (result.units["basis_points"], "basis points") if result.units else (1.0, "ticks a share")


def _days_figure(days: list[tuple[Any, ...]], result: Replay) -> Figure:
    figure, (axes,) = panels(1, 1, (9, 3.6))
    (scale, unit), (dates, lows, highs) = _unit(result), zip(*days, strict=True)
    low, high, places = scale * np.array(lows), scale * np.array(highs), np.arange(len(days))
    axes.bar(places, (low + high) / 2, color=SKY, yerr=(high - low) / 2, error_kw={"ecolor": GREY, "linewidth": 0.8})
    axes.axhline(0, color="black", linewidth=0.8)
    mean = scale * float(np.mean(result.policies[result.subject].value_versus_join))
    axes.axhline(mean, color=BLUE, label="all days")
    if forecast := result.forecasts.get(result.subject):
        axes.axhline(scale * float(np.mean(forecast["versus_join"])), color=RED, linestyle="--", label="forecast")
    step = len(days) // _MOST_DAYS_LABELLED + 1
    axes.set_xticks(places[::step], dates[::step], rotation=30, ha="right")
    margin = max(1, (8 - len(days)) / 2)
    axes.set(ylabel=f"saving versus join ({unit})", xlim=(-margin, len(days) - 1 + margin))
    figure.legend(frameon=False, loc="outside right upper")
    return figure


def _slippage(result: Replay, name: str) -> np.ndarray:
    return _unit(result)[0] * np.sort(result.table.filter(policy=name)["shortfall"].to_numpy())


def _tail_figure(result: Replay) -> Figure:
    figure, (axes,) = panels(1, 1, (9, 3.8))
    names = [name for name in dict.fromkeys((result.subject, "join", "cross", "twap")) if name in result.policies]
    lines = []
    for name, colour in zip(names, _COLOURS, strict=False):
        costs = _slippage(result, name)
        lines += axes.step(costs, 100 * (1 - np.arange(len(costs)) / len(costs)), color=colour, where="pre")
    axes.set(xlabel=f"slippage ({_unit(result)[1]})", ylabel="orders that cost this or more", yscale="log")
    axes.set_xlim(left=min(np.quantile(_slippage(result, name), 0.02) for name in names) - 0.1 * _unit(result)[0])
    axes.yaxis.set_major_formatter("{x:g}%")
    axes.grid(alpha=0.3)
    figure.legend(lines, map(literal, names), frameon=False, loc="outside right upper")
    return figure


def _quantiles(result: Replay) -> TextTable:
    rows = []
    for name in result.policies:
        costs = _slippage(result, name)
        rows.append((name, *(number(cost, 2) for cost in (costs.mean(), *np.quantile(costs, [*_QUANTILES.values()])))))
    return TextTable((f"slippage, {_unit(result)[1]}", "mean", *_QUANTILES), rows)
