"""The replay beside hftbacktest: episodes a second, and a tuned tactic's edge over `join` through `Trader`.

`make test-engines` builds the environment. Then: .venv-hftbacktest/bin/python -m benchmarks.engines [DATA [LEARNED]]
That environment has no torch, so LEARNED is a folder that `tune --learn` made from the earlier part of ADIB.
"""

import sys
import tempfile
import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np

import agents
from agents.backtest.episodes import EpisodeGrid
from agents.trading.candidates import JOIN
from agents.trading.formatting import plus_minus
from benchmarks.hft_join import join, table_feed, vendor_tables
from benchmarks.panel import LONG_PANEL, PANEL
from benchmarks.timing import interleaved, report, seconds, threads
from examples.in_hftbacktest import SECOND, Job, engine_on, events_of, work
from lobenv import ModelWarning
from lobenv.data import record
from lobenv.model.rules import LIMIT
from lobenv.replay.replayer import Replayer
from lobenv.replay.terms import config_on_data
from lobenv.support.text import TextTable, number

LATENCY = 0.05


def speed(events, feed, horizon: float, episodes: int) -> str:
    config = config_on_data(None, events, {"size": 1, "horizon": horizon, "latency": LATENCY})
    grid = EpisodeGrid(Replayer(config, events), episodes)

    def theirs() -> float:
        engine = engine_on(feed, config.market.tick_size, LATENCY)
        return episodes / seconds(lambda: join(engine, grid.times, round(horizon * SECOND), round(LATENCY * SECOND)))

    with threads(1):
        rates = interleaved(lambda: episodes / seconds(lambda: grid.play(LIMIT)), theirs, 5)
    return "{:,.0f} episodes a second, and {:,.0f} in hftbacktest: {:.1f} times".format(*rates)


def edges(tactic: agents.Tactic, events, feed, episodes: int) -> list[str]:
    """That exchange fills an order whole, so both engines work one share by the tactic of the panel's size."""
    grid, market = EpisodeGrid(Replayer(tactic.config, events), episodes), tactic.config.market
    sign = np.tile([1, -1], len(grid.times))
    arrival = sign * grid.begin()["arrival"] + events.table["bid"][0] / market.tick_size

    def replayed(choice, replayer=grid.replayer):
        played, running = grid.begin(), np.arange(episodes)
        played["left"] = 1 / market.lot_size
        while len(running := running[played["left"][running] > 0]):
            replayer.step(played, running, choice.decide(replayer.observe(played, running)))
        return -played["cash"] * market.lot_size

    def traded(choice, can_amend: bool):
        jobs = [Job(time, side, 1) for time in grid.times.tolist() for side in ("buy", "sell")]
        trader, rules = agents.Trader(replace(tactic, choice=choice)), {"collar": 100, "max_requests": 10**6}
        done = work(engine_on(feed, market.tick_size, LATENCY), trader, jobs, can_amend=can_amend, **rules)
        return sign * (arrival - np.array([order.average_price for order in done]) / market.tick_size)

    def shown(series) -> str:
        return plus_minus(grid.interval(series.reshape(-1, 2).mean(axis=1)))

    ours, theirs = (
        replayed(tactic.choice) - replayed(JOIN),
        (amending := traded(tactic.choice, True)) - traded(JOIN, True),
    )
    charged = replayed(tactic.choice) - replayed(tactic.choice, grid.replayer.with_rules(cancel_first=True))
    costs = shown(amending - traded(tactic.choice, False)), shown(charged)
    return [tactic.method, number(ours.mean(), 3), number(theirs.mean(), 3), shown(theirs - ours), *costs]


def feed_of(name: str, events, root: Path):
    """The vendor's own rows, unless they are of several venues: one queue cannot take every venue's trades."""
    if events.feed == "consolidated" or name in LONG_PANEL:  # or of a shape that only lobtactic's readers know
        return events_of(*table_feed(events.table))
    return events_of(*vendor_tables(sorted(root.glob(PANEL[name].later.files))))


def main(data: str | None = None, learned: str | None = None) -> None:
    with tempfile.TemporaryDirectory() as folder:
        events = record("default", 20_000, out=folder)
        feed = events_of(*vendor_tables(sorted(Path(folder).iterdir())))
    report("join on simulated data", speed(events, feed, 60, 20_000))
    rows = []
    for name in ("i1801", "AMZN", "AIG", *["ADIB"] * bool(learned)) if data else ():
        size, horizon, earlier, later = (PANEL | LONG_PANEL)[name]
        events = later.read(Path(data))
        feed = feed_of(name, events, Path(data))
        if name in PANEL:
            report(f"join on {name}", speed(events, feed, horizon, 20_000))
            tactic = agents.tune(
                earlier.read(Path(data)), size=size, horizon=horizon, latency=LATENCY, cancel_first=False
            )
        else:
            tactic = agents.load_agent(learned)
        rows.append([name, *edges(tactic, events, feed, 2000 if name in PANEL else 6000)])
    header = ("ticks a share", "tactic", "edge: replay", "hftbacktest", "difference", "cost of cancelling", "replay")
    print(TextTable(header, rows, labels=2))


if __name__ == "__main__":
    with warnings.catch_warnings(action="ignore", category=ModelWarning):
        main(*sys.argv[1:])
