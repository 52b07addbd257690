"""`join` on complete feeds, and on the same feeds cut down to snapshots. LOBTACTIC_DATA names the folder."""

import warnings

import numpy as np
import polars as pl
from numba import njit

import agents
from agents.backtest.episodes import EpisodeGrid
from benchmarks.data import data_folder
from benchmarks.panel import PANEL
from lobenv import ModelWarning
from lobenv.data import Events, read_events, record
from lobenv.model.rules import LIMIT
from lobenv.replay import engine
from lobenv.replay.fills import Venue
from lobenv.replay.replayer import FILL, REPORT, Replayer
from lobenv.replay.terms import config_on_data
from lobenv.support.text import TextTable, number
from lobenv.support.units import SECOND

PERIODS = (0.5, 3)  # seconds


def sampled(events: Events, seconds: float) -> Events:
    """The last quote of each period, published at its end, and every trade that reached a queue."""
    table, period = events.table, round(seconds * 1e9)
    quotes = table.select((pl.col("time") // period + 1) * period, "bid", "ask", "bid_size", "ask_size")
    trades = [
        table.select("time", price=pl.col(side).shift(), size=f"{side}_traded").filter(pl.col("size") > 0)
        for side in ("bid", "ask")
    ]
    return read_events([quotes.group_by("time", maintain_order=True).last(), pl.concat(trades).sort("time")])


@njit
def _follow_at_snapshots(episodes, period, reports, log, tape, rules, depth, _):
    """`join` in the true market, for a trader who can follow the bid only when a snapshot shows it."""
    horizon, venue = round(rules.params.horizon * SECOND), Venue(depth, reports[0], log)
    for episode in episodes:
        for now in range(0, horizon, period):
            if episode.left > 0:
                engine.act(episode, LIMIT, tape, rules)
                episode.wanted = False
                engine.run(episode, tape, rules, venue, now + period)


def true_and_replayed(events: Events, size: float, horizon: float, seconds: float) -> tuple[float, float]:
    """The value of `join` for a trader on snapshots, from the same starts: on every quote, and on the snapshots."""
    config, period = (
        config_on_data(None, events, {"size": size, "horizon": horizon, "interval": horizon}),
        round(seconds * SECOND),
    )
    true, cut = (EpisodeGrid(Replayer(config, feed)) for feed in (events, sampled(events, seconds)))
    times = np.unique(cut.times // period * period)
    true.times = cut.times = times[[true.replayer.can_start(time) and cut.replayer.can_start(time) for time in times]]
    episodes = true.begin()
    _follow_at_snapshots(episodes, period, np.empty(1, REPORT), np.empty(0, FILL), *true.replayer.context)
    return true.values(episodes).mean(), cut.values(cut.play(LIMIT)).mean()


def main() -> None:
    feeds = {"simulated": (record("price-taker", 40_000), 1.0, 60.0)}
    if root := data_folder():
        names = ("600961", "600536", "ES", "AMZN")
        feeds |= {name: (PANEL[name].earlier.read(root), PANEL[name].size, PANEL[name].horizon) for name in names}
    rows = []
    with warnings.catch_warnings(action="ignore", category=ModelWarning):  # that these are snapshots
        for name, (events, size, horizon) in feeds.items():
            values = [agents.replay(events, size=size, horizon=horizon).policies["join"].value]
            values += [value for seconds in PERIODS for value in true_and_replayed(events, size, horizon, seconds)]
            rows.append((name, *(number(value, 3) for value in values)))
    columns = [f"{seconds:g} s: {kind}" for seconds in PERIODS for kind in ("true", "replayed")]
    print(TextTable(("join, in ticks", "every quote", *columns), rows))


if __name__ == "__main__":
    main()
