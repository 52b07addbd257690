"""Events on a grid of ticks, as the fit and the replay both read them, and how the units are inferred."""

from __future__ import annotations

import math
import reprlib
import warnings
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from lobenv.config.schema import Config, Market
from lobenv.data.gaps import CAUSES, CLOSED, NO_TRADES, OTHER_TICK, SILENCE, TRADING, causes_of_gaps
from lobenv.data.ticks import (
    FINEST_STEP,
    ON_GRID,
    Mask,
    Prices,
    grid_of,
    grid_step,
    main_tick,
    on_coarser_tick,
    on_finer_tick,
    sample,
    significant,
    step_of,
)
from lobenv.model.chain import book_chain
from lobenv.support.checks import real_number
from lobenv.support.errors import InputError, ModelWarning
from lobenv.support.units import ASK, BID, SECOND

if TYPE_CHECKING:  # numba's cache names `Tape`, so a live `Trader` may import this module, and must not load Polars
    from lobenv.data.reading.event_table import Events

_SAMPLE_ROWS = 100_000
_NEARLY_ALL = 0.99  # of the rows
_NOTABLE_SHARE = 0.01  # of the time, that is missing


class SnapshotTrades(NamedTuple):
    """In the units of the `Tape`. A feed of every update has none."""

    ends: NDArray[np.int64]  # [row], how many trades have come by then
    price: NDArray[np.float64]
    size: NDArray[np.float64]


class Tape(NamedTuple):
    """The event table as arrays. Those of two dimensions are `[side, row]`, with the bid first."""

    time: NDArray[np.int64]  # nanoseconds
    starts: NDArray[np.bool_]  # whether the row opens a stretch of unbroken trading
    gap: NDArray[np.int8]  # why it does, as an index of `gaps.CAUSES`
    price: NDArray[np.int64]  # ticks from the first bid
    size: NDArray[np.float64]  # shares or contracts
    traded: NDArray[np.float64]
    unseen: NDArray[np.float64]
    bridged: NDArray[np.bool_]
    switched: NDArray[np.bool_]
    trades: SnapshotTrades

    @property
    def spread(self) -> NDArray[np.int64]:
        return self.price[ASK] - self.price[BID]

    @property
    def seconds(self) -> NDArray[np.float64]:
        """How long each row's book stood."""
        return np.append(np.diff(self.time) * ~self.starts[1:], 0) / SECOND

    def seconds_by_cause(self) -> dict[str, float]:
        """How the time was spent while the market was open."""
        seconds = np.bincount(self.gap[1:], np.diff(self.time) / SECOND, len(CAUSES))
        return dict(zip(CAUSES, seconds.tolist(), strict=False))

    def rows_at(self, time: NDArray[np.int64]) -> NDArray[np.int64]:
        """The rows that stood at these times."""
        return np.searchsorted(self.time, time, "right") - 1

    def mid(self, rows: NDArray[np.int64]) -> NDArray[np.float64]:
        return (self.price[BID, rows] + self.price[ASK, rows]) / 2

    def share_over_cap(self, seconds: NDArray[np.float64], lot_size: float, max_queue: int) -> float:
        """The share of the rows' `seconds` for which a queue is longer than the cap."""
        over = self.size > (max_queue + 0.5) * lot_size
        return float((seconds[over[BID]].sum() + seconds[over[ASK]].sum()) / (2 * seconds.sum()))

    def segment_spans(self) -> tuple[NDArray[np.int64], NDArray[np.int64]]:
        """The time of each segment's first row, and of its last."""
        return self.time[self.starts], self.time[np.append(self.starts[1:], True)]


def check_events(events: Any) -> None:
    from lobenv.data.reading.event_table import Events

    if not isinstance(events, Events):
        raise InputError(f"events = {reprlib.repr(events)}. Give what lobenv.data.read_events returns.")


def market_order_warnings(events: Events, counted: float) -> list[str]:
    """A market with no market orders is a sound config, and nearly always the result of trades that were lost."""
    if counted and any(events.table[f"{side}_traded"].to_numpy().any() for side in ("bid", "ask")):
        return []
    return [
        "No market order was counted, as too few trades reach a queue, so trades never fill a resting order in this "
        "market. Check the data's trades, and that the lot size is not far larger than they are."
    ]


def checked_positive(name: str, value: Any) -> float:
    return real_number(name, value, 1e-9, 1e9)


def make_tape(events: Events, tick_size: float, model: Market | None = None) -> Tape:
    """Rows on another tick are left out. A `model` may make prices that only look coarser."""
    table = events.table

    def sides(suffix: str) -> NDArray[Any]:
        return np.stack([table[f"bid{suffix}"].to_numpy(), table[f"ask{suffix}"].to_numpy()])

    prices = sides("")
    time, bridged = (table[name].to_numpy(writable=True) for name in ("time", "bridged"))
    origin, is_other_tick = grid_of(prices, tick_size).origin, _on_another_tick(prices, time, tick_size, model)
    prices -= origin
    prices /= tick_size
    # The few prices off the grid go outward, where an order could be placed.
    ticks = np.floor(prices[BID] + ON_GRID).astype(np.int64)
    ticks = np.stack([ticks, np.maximum(np.ceil(prices[ASK] - ON_GRID).astype(np.int64), ticks + 1)])
    trades = _snapshot_trades(events, origin + ticks[BID, 0] * tick_size, tick_size)
    ticks -= ticks[BID, 0]
    traded, unseen = sides("_traded"), sides("_unseen")
    gap = causes_of_gaps(time, table["segment"].to_numpy(), (traded + unseen).sum(axis=0) > 0)
    gap[(is_other_tick | np.append(False, is_other_tick[:-1])) & (gap != CLOSED)] = OTHER_TICK
    tape = Tape(time, gap != TRADING, gap, ticks, sides("_size"), traded, unseen, bridged, sides("_switched"), trades)
    _warn_of_missing_data(tape)
    return tape


def _on_another_tick(prices: Prices, time: NDArray[np.int64], tick_size: float, model: Market | None) -> Mask:
    grid = grid_of(prices, tick_size)
    finer, coarser = on_finer_tick(prices, grid), on_coarser_tick(prices, grid)
    if model and model.is_model and math.gcd(model.spread, *(row.move for row in model.regeneration)) > 1:
        coarser[:] = False
    other = finer | coarser
    if other.mean() > _NEARLY_ALL:
        if tick_size <= FINEST_STEP:
            raise InputError(
                f"The data's prices move in steps finer than {FINEST_STEP:g}. Multiply them by 1,000 or more."
            )
        raise InputError(
            f"tick_size = {tick_size:g}, but the data's prices move in steps of {main_tick(prices):g}, from "
            f"{_where(prices, time, 0)}. Use that tick, or a config or a tactic that was made for it."
        )
    for rows in (finer, coarser & ~finer):
        if rows.any():
            first, step = int(rows.argmax()), step_of(prices[:, rows])
            ticks = (tick_size, step) if first else (step, tick_size)
            warnings.warn(
                f"The tick size changes from {ticks[0]:g} to {ticks[1]:g} at "
                f"{_where(prices, time, first or int(rows.argmin()))}. The {rows.mean():.1%} of the quotes that are "
                f"not on the tick of {tick_size:g} are left out. Treat them as another instrument: choose their dates "
                f"with --since and --until, or their tick with --set market.tick_size={step:g}.",
                ModelWarning,
                stacklevel=4,
            )
    return other


def _where(prices: Prices, time: NDArray[np.int64], row: int) -> str:
    return f"the price {prices[BID, row]:.10g}, on {_utc(time[row])} UTC"


def _utc(time: Any) -> str:
    return np.datetime_as_string(np.datetime64(int(time), "ns"), "s")


def _snapshot_trades(events: Events, first_bid: float, tick_size: float) -> SnapshotTrades:
    if events.snapshot_trades is None:
        return SnapshotTrades(np.empty(0, np.int64), np.empty(0), np.empty(0))
    time, price, size = (events.snapshot_trades[name].to_numpy(writable=True) for name in ("time", "price", "size"))
    ends = np.searchsorted(time, events.table["time"].to_numpy(), "right")
    return SnapshotTrades(ends, np.round((price - first_bid) / tick_size, 2), size)


def _warn_of_missing_data(tape: Tape) -> None:
    seconds = tape.seconds_by_cause()
    for cause in (SILENCE, NO_TRADES):
        if seconds[CAUSES[cause]] > _NOTABLE_SHARE * sum(seconds.values()):
            first = _utc(tape.time[np.argmax(tape.gap == cause) - 1])
            warnings.warn(
                f"The data has {CAUSES[cause]} for {seconds[CAUSES[cause]] / sum(seconds.values()):.0%} of the time, "
                f"first from {first} UTC, in stretches far longer than its own pace explains. They are left out. If "
                "the market was trading then, check the files for missing parts.",
                ModelWarning,
                stacklevel=3,
            )


def infer_tick(events: Events) -> float:
    return main_tick(np.stack([events.table[side].to_numpy() for side in ("bid", "ask")]))


def infer_lot(tape: Tape, longest: float, max_queue: int) -> float:
    """The smallest round number of trading units with which a queue of `longest` shares fits under the cap."""
    unit = grid_step(np.append(sample(tape.size), 0.0))
    units = max(longest / max_queue / unit, 1.0)
    digit = 10 ** math.floor(math.log10(units))
    return significant(math.ceil(units / digit - 1e-9) * digit * unit, 9)


def queue_quantile(tape: Tape, seconds: NDArray[np.float64], share: float) -> float:
    """The size that a best queue stays within for this share of the `seconds`."""
    clock = np.cumsum(seconds)
    rows = np.searchsorted(clock, (np.arange(_SAMPLE_ROWS) + 0.5) * clock[-1] / _SAMPLE_ROWS)
    return float(np.quantile(tape.size[:, rows], share, method="inverted_cdf"))


def round_seconds(least: float) -> float:
    """The first round span of time that is no shorter than `least`."""
    spans = (0.01, 0.03, 0.06, 0.12, 0.3, 0.6, 1.2, 3, 6, 12, 30, 60, 120, 300, 600, 1200, 1800, 3600)
    return float(next((span for span in spans if span >= least), spans[-1]))


def moves_per_second(market: Market) -> float:
    chain = book_chain(market)
    return float(chain.stationary.ravel() @ chain.triggers @ (chain.mean_move != 0))


def default_markout(config: Config) -> float:
    """A round span in which the model's price moves about once, by when the book's imbalance has played out."""
    rate = moves_per_second(config.market) if config.market.is_model else 0
    return round_seconds(1 / rate) if rate > 0 else config.task.horizon / 2
