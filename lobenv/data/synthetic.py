"""Made-up market data: a config's market, simulated with no agent and written as a vendor would write it."""

import tempfile
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

from lobenv.config.loading import ConfigLike, load_config
from lobenv.config.schema import Config
from lobenv.data.reading.event_table import Events
from lobenv.data.reading.read import read_events
from lobenv.data.tape import checked_positive
from lobenv.model import rules
from lobenv.model.chain import book_chain
from lobenv.model.rules import MARKET, NEITHER, OPPOSITE, OWN, Book, Parameters
from lobenv.simulator.batch import Batch
from lobenv.simulator.episode import MarketArrays, book_row, regenerated
from lobenv.simulator.order_loop import unpack_order
from lobenv.simulator.streams import alias_column, alias_label, exponential, next_word
from lobenv.support.compiling import kernel
from lobenv.support.errors import InputError
from lobenv.support.files import PathLike, atomic_write, check_writable
from lobenv.support.units import SECOND

FILES = ("quotes.csv", "trades.csv")

_OPENING = np.datetime64("2024-01-02T00:00", "ns").astype(np.int64)
_FIRST_BID = 10_000  # ticks
_MAX_ORDERS = 50_000_000
_ROWS_AT_A_TIME = 2**16
# Prices are ticks from the first bid. `traded` is the size of the market order that led to the row, at side `hit`.
_ROW = np.dtype(
    [("time", float), *((name, np.int64) for name in ("bid", "ask", "bid_size", "ask_size", "traded", "hit"))]
)


def record(
    config: ConfigLike, seconds: float, seed: int = 0, *, out: PathLike | None = None, overwrite: bool = False
) -> Events:
    """Simulate a config's market with no agent in it, as quotes and trades.

    Args:
        config: The market to simulate. Its task plays no part.
        seconds: How long the recording lasts.
        seed: The same seed gives the same data.
        out: A folder in which to keep `quotes.csv` and `trades.csv`.
        overwrite: Whether files that are there already may be replaced.

    Returns:
        The events that `read_events` makes of the two files.

    Examples:
        >>> events = record("default", seconds=600, out="data")
        >>> len(events) == len(read_events("data")) > 1000
        True
    """
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch if out is None else out)
        for name in FILES:
            check_writable(folder / name, overwrite, "overwrite=True")
        if not write_recording(load_config(config), seconds, seed, folder)[1]:
            raise InputError(f"No trade took place in seconds = {seconds:g}. Record more seconds.")
        return read_events([folder / name for name in FILES])


def write_recording(config: Config, seconds: float, seed: int, folder: Path) -> tuple[int, int]:
    """Write both files, and give how many quotes and trades they hold."""
    market, rows = config.market, _simulate(config, checked_positive("seconds", seconds), seed)
    first_bid = max(_FIRST_BID, 1 - int(rows["bid"].min()))
    time = pl.Series(_OPENING + np.rint(rows["time"] * SECOND).astype(np.int64), dtype=pl.Datetime("ns", "UTC"))

    def price(ticks: Any) -> Any:
        return np.round((first_bid + ticks) * market.tick_size, 9)

    def size(lots: Any) -> Any:
        return (
            lots * int(market.lot_size) if float(market.lot_size).is_integer() else np.round(lots * market.lot_size, 9)
        )

    book = {side: price(rows[side]) for side in ("bid", "ask")} | {
        key: size(rows[key]) for key in ("bid_size", "ask_size")
    }
    traded = np.flatnonzero(rows["traded"])
    sold, before = rows["hit"][traded] == OWN, rows[traded - 1]
    trades = {
        "time": time[traded],
        "price": price(np.where(sold, before["bid"], before["ask"])),
        "size": size(rows["traded"][traded]),
        "side": np.where(sold, "sell", "buy"),
    }
    for name, columns in zip(FILES, ({"time": time, **book}, trades), strict=True):
        with atomic_write(folder / name) as file:
            pl.DataFrame(columns).write_csv(file, datetime_format="%Y-%m-%dT%H:%M:%S%.9fZ")
    return len(rows), len(traded)


def _simulate(config: Config, seconds: float, seed: int) -> Any:
    batch = Batch(load_config(config, start="stationary"), 1)
    orders = seconds * book_chain(config.market).stationary.ravel() @ (1 / batch.arrays.mean_wait)
    if orders > _MAX_ORDERS:
        raise InputError(
            f"seconds = {seconds:g} holds about {orders:.2g} orders, over the limit of {_MAX_ORDERS:,}. Record less."
        )
    batch.seed(seed)
    batch.begin()
    episode, parts = batch.episodes[0], [np.zeros(1, _ROW)]
    _write_row(parts[0][0], episode, rules.read_book(episode), batch.params)
    while episode["time"] < seconds:
        rows = np.zeros(_ROWS_AT_A_TIME, _ROW)
        parts.append(rows[: _record_orders(episode, seconds, batch.params, batch.arrays, rows)])
    return np.concatenate(parts)


@kernel
def _write_row(row: Any, episode: Any, book: Book, params: Parameters) -> None:
    row.time, row.bid, row.ask = episode.time, episode.mid, episode.mid + round(2 * params.half_spread)
    row.bid_size, row.ask_size = book.ahead + book.behind, book.opposite


@kernel
def _record_orders(episode: Any, seconds: float, params: Parameters, arrays: MarketArrays, rows: Any) -> int:
    """Fill rows until they or the time run out, and give how many."""
    count, width = 0, len(arrays.next_order) // len(arrays.mean_wait)
    while count + 2 <= len(rows):
        before = rules.read_book(episode)
        episode.time += exponential(next_word(episode)) * arrays.mean_wait[book_row(before, params)]
        if not episode.time < seconds:
            break
        word = next_word(episode)
        entry = arrays.next_order[book_row(before, params) * width + alias_column(word, width)]
        side, kind, size = unpack_order(alias_label(word, entry))
        after, _, emptied = rules.receive_order(before, side, kind, size, params.max_queue, params.footprint)
        after, move = regenerated(episode, before, after, params, arrays.laws)
        rows[count].traded, rows[count].hit = size * (kind == MARKET), side
        if emptied != NEITHER:  # a vendor shows the emptied side giving way, and then the spread closing again
            row, count = rows[count], count + 1
            _write_row(row, episode, before, params)
            if emptied == OPPOSITE:
                row.ask, row.ask_size = row.ask + max(move, 1), after.opposite
            else:
                row.bid, row.bid_size = row.bid + min(move, -1), after.ahead
        episode.mid += move
        rules.write_book(episode, after)
        _write_row(rows[count], episode, after, params)
        count += 1
    return count
