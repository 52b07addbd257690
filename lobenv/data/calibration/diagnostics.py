"""The statistics of the paper's section 2.1 and appendix A, from the data and from the market fitted to it."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from lobenv.config.schema import ORDER_KINDS, Config
from lobenv.data.calibration.fit import trace_path
from lobenv.data.reading.event_table import Events
from lobenv.data.tape import ASK, BID, default_markout, make_tape, moves_per_second
from lobenv.model.chain import book_chain
from lobenv.model.rules import ACTION_NAMES, has_room
from lobenv.model.tables import regeneration_laws
from lobenv.support.compiling import uncompiled
from lobenv.support.units import SECOND

Array = NDArray[np.float64]

LATER_EVENTS = 20
IMBALANCE_EDGES = np.linspace(-1, 1, 10)
_LOPSIDED = 2  # the check of later queues starts where one queue is this many times the other
_SAMPLED_TIMES = 200_000


class Pair(NamedTuple):
    """One statistic, twice."""

    data: Any
    model: Any


class Evidence:
    """Grids are `[same - 1, other - 1]`, with the two sides pooled. NaN marks what the data never shows."""

    def __init__(self, events: Events, config: Config) -> None:
        self._market = market = config.market
        self._tape = make_tape(events, market.tick_size, market)
        trace = trace_path(self._tape, market.spread, market.lot_size, market.max_queue, market.fitted_interval)
        self._orders, self._starts = trace.orders, trace.starts
        self._chain = book_chain(market)
        self._same, self._other = np.indices((market.max_queue,) * 2) + 1
        self._imbalance = (self._same - self._other) / (self._same + self._other)
        self.later_seconds = default_markout(config)
        regular = trace.seconds > 0
        seconds = self._grid(trace.lots[BID, regular], trace.lots[ASK, regular], trace.seconds[regular])
        #: Seconds spent in each book.
        self.seconds: Array = seconds + seconds.T

    def _grid(self, same: NDArray[Any], other: NDArray[Any], weights: Array | None = None) -> Array:
        cap = self._market.max_queue
        return np.bincount((same - 1) * cap + other - 1, weights, cap * cap).reshape(cap, cap).astype(float)

    def queue_sizes(self) -> Pair:
        """The share of time that a queue spends at each size."""
        return Pair(self.seconds.sum(axis=1) / self.seconds.sum(), self._chain.stationary.sum(axis=1))

    def moves_per_second(self) -> Pair:
        moves = np.count_nonzero(self._orders["move"] > 0)
        return Pair(moves / (self.seconds.sum() / 2), moves_per_second(self._market))

    def _signed_books(self, kind: str) -> Pair:
        """How many orders of a kind came in each book, the order's own direction first: a buyer's is `[bid, ask]`."""
        orders = self._orders[self._orders["kind"] == ACTION_NAMES.index(kind)]
        rates = self._market.rates(kind)
        if kind == "limit":
            rates = rates * uncompiled(has_room)(self._same[..., None], np.arange(1, rates.shape[2] + 1), len(rates))
        expected = self._chain.stationary * self.seconds.sum() * rates.sum(axis=2)
        grids = self._grid(orders["same"], orders["other"]), expected
        return Pair(*(grid.T if kind == "market" else grid for grid in grids))

    def mean_imbalance(self) -> Pair:
        """The mean signed imbalance before a limit order, a cancellation and a market order."""
        grids = np.array([self._signed_books(kind) for kind in ORDER_KINDS])
        return Pair(*_ratio((grids * self._imbalance).sum(axis=(2, 3)), grids.sum(axis=(2, 3))).T)

    def imbalance_law(self, *kinds: str) -> Array:
        """The share of the data's orders of these kinds in each bin of signed imbalance."""
        counts = _binned(self._imbalance, sum(self._signed_books(kind).data for kind in kinds))
        return _ratio(counts, counts.sum())

    def later_move(self) -> Pair:
        """By bin of imbalance: the data's mean move of the mid in `later_seconds`, and the model's long-run move."""
        tape, lag = self._tape, round(self.later_seconds * SECOND)
        opens, closes = tape.segment_spans()
        before = np.concatenate([[0], np.cumsum(np.maximum(closes - opens - lag, 0))])
        clock = np.linspace(0, before[-1], _SAMPLED_TIMES if before[-1] else 0, endpoint=False).astype(np.int64)
        segment = np.searchsorted(before, clock, "right") - 1
        times = opens[segment] + clock - before[segment]
        times = times[tape.spread[tape.rows_at(times)] == self._market.spread]
        rows = tape.rows_at(times)
        bid, ask = np.clip(tape.size[:, rows] / self._market.lot_size + 0.5, 1, self._market.max_queue).astype(int)
        visits, moves = self._grid(bid, ask), self._grid(bid, ask, tape.mid(tape.rows_at(times + lag)) - tape.mid(rows))
        visits = visits + visits.T
        totals = moves - moves.T, visits * self._chain.long_run_move
        return Pair(*(_ratio(_binned(self._imbalance, total), _binned(self._imbalance, visits)) for total in totals))

    def lots_per_second(self, *kinds: str) -> Array:
        """The fitted flow of these kinds of order into one queue."""
        tables = [self._market.rates(kind) for kind in kinds]
        return np.sum([table @ np.arange(1, table.shape[2] + 1) for table in tables], axis=0)

    def growth_ratio(self) -> Array:
        """Lots added over lots taken."""
        return _ratio(self.lots_per_second("limit"), self.lots_per_second("cancel", "market"))

    def after_depletion(self) -> tuple[Array, Array]:
        """The fitted mean of the new queue on the emptied side, and across, by the book before."""
        laws = regeneration_laws(self._market)
        outcomes = laws.outcomes

        def mean(values: NDArray[Any]) -> Array:
            return np.add.reduceat(outcomes["probability"] * values, laws.start[:-1])[laws.of_book]

        return mean(outcomes["emptied"]), mean(outcomes["other"]) + mean(outcomes["move"] == 0) * self._other

    def later_queues(self) -> tuple[Pair, Pair]:
        """From lopsided books: the law of the longer queue, and of the shorter one, `LATER_EVENTS` orders later."""
        orders, chain = self._orders, self._chain
        at_bid = orders["side"] == BID
        books = np.where(at_bid, [orders["same"], orders["other"]], [orders["other"], orders["same"]])
        segment = np.cumsum(self._starts)[orders["row"]]
        first, later = books[:, :-LATER_EVENTS], books[:, LATER_EVENTS:]
        kept = (segment[:-LATER_EVENTS] == segment[LATER_EVENTS:]) & (first.max(0) >= _LOPSIDED * first.min(0))
        bid_longer = first[BID] > first[ASK]
        law, seen = (self._grid(*np.where(bid_longer, both, both[::-1])[:, kept]) for both in (first, later))

        leaving = chain.jumps.sum(axis=1)[: chain.size]
        for _ in range(LATER_EVENTS):
            waiting = np.nan_to_num(_ratio(law.ravel(), leaving))
            law = (waiting @ chain.flow + waiting @ chain.triggers @ chain.draws).reshape(law.shape)
        longer, shorter = (Pair(*(_ratio(grid.sum(axis), grid.sum()) for grid in (seen, law))) for axis in (1, 0))
        return longer, shorter


def _binned(imbalance: Array, weights: Any) -> Array:
    """A book on the edge between two bins counts half in each, which keeps the mirror symmetry."""
    below, above = (np.histogram(imbalance + nudge, IMBALANCE_EDGES, weights=weights)[0] for nudge in (-1e-9, 1e-9))
    return (below + above) / 2


def _ratio(numerator: Any, denominator: Any) -> Array:
    return numerator / np.where(denominator > 0, denominator, np.nan)
