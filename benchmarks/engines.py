"""The replay beside hftbacktest: episodes a second, and a tuned tactic's edge over `join` through `Trader`.

`make test-engines` builds the environment. Then: .venv-hftbacktest/bin/python -m benchmarks.engines [DATA_FOLDER]
"""

import sys
import tempfile
from pathlib import Path

import numpy as np

import agents
from agents.backtest.episodes import EpisodeGrid, actor_of
from agents.trading.candidates import JOIN
from benchmarks.hft_join import join, table_feed, vendor_tables
from benchmarks.panel import PANEL
from benchmarks.timing import interleaved, report, seconds, threads
from examples.in_hftbacktest import SECOND, Job, engine_on, events_of, work
from lobenv.data import record
from lobenv.model.rules import LIMIT
from lobenv.replay.replayer import Replayer
from lobenv.replay.terms import config_on_data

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


def edges(tactic: agents.Tactic, events, feed, episodes: int = 2000) -> str:
    """That exchange fills an order whole, so both engines work one share by the tactic of the panel's size."""
    grid, market = EpisodeGrid(Replayer(tactic.config, events), episodes), tactic.config.market
    replayer, sign = grid.replayer, np.tile([1, -1], len(grid.times))
    arrival = sign * grid.begin()["arrival"] + events.table["bid"][0] / market.tick_size

    def replayed(choice):
        played, running = grid.begin(), np.arange(episodes)
        played["left"] = 1 / market.lot_size
        while len(running := running[played["left"][running] > 0]):
            replayer.step(played, running, choice.decide(replayer.observe(played, running)))
        return -played["cash"] * market.lot_size

    def traded(trader):
        jobs = [Job(time, side, 1) for time in grid.times.tolist() for side in ("buy", "sell")]
        work(engine_on(feed, market.tick_size, LATENCY), trader, jobs)
        return sign * (arrival - np.array([job.price for job in jobs]) / market.tick_size)

    joiner = agents.Trader("join", tick_size=market.tick_size, horizon=tactic.config.task.horizon, latency=LATENCY)
    ours, theirs = replayed(tactic.choice) - replayed(JOIN), traded(agents.Trader(tactic)) - traded(joiner)
    whole = grid.values(grid.play(actor_of(tactic.choice))) - grid.values(grid.play(LIMIT))
    low, high = grid.interval((theirs - ours).reshape(-1, 2).mean(axis=1))
    return (
        f"{tactic.method}: one share gains {ours.mean():+.3f} ticks over join in the replay and {theirs.mean():+.3f} "
        f"in hftbacktest (difference {low:+.3f} to {high:+.3f}); the full size gains {whole.mean():+.3f} in the replay"
    )


def feed_of(name: str, events, root: Path):
    """The vendor's own rows, unless they are of several venues: one queue cannot take every venue's trades."""
    files = sorted(root.glob(PANEL[name].later.files))
    return events_of(*(table_feed(events.table) if events.feed == "consolidated" else vendor_tables(files)))


def main(data: str | None = None) -> None:
    with tempfile.TemporaryDirectory() as folder:
        events = record("default", 20_000, out=folder)
        feed = events_of(*vendor_tables(sorted(Path(folder).iterdir())))
    report("join on simulated data", speed(events, feed, 60, 20_000))
    for name in ("i1801", "AMZN", "AIG") if data else ():
        size, horizon, earlier, later = PANEL[name]
        events = later.read(Path(data))
        feed = feed_of(name, events, Path(data))
        report(f"join on {name}", speed(events, feed, horizon, 20_000))
        tactic = agents.tune(earlier.read(Path(data)), size=size, horizon=horizon, latency=LATENCY)
        report(name, edges(tactic, events, feed))


if __name__ == "__main__":
    main(*sys.argv[1:])
