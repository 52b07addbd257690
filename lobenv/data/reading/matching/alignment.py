"""Trades and quotes that disagree in their clocks, units or sides: find the cause from the data, and mend it.

A trade's own decrease most often has just the trade's size. So the decreases of that size and price around each trade,
times a power of ten, show the ratio of the units and the lag between the clocks. Each cause that they suggest is tried
on a sample, and is applied only where chance cannot explain the gain.
"""

from collections.abc import Collection, Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np

from lobenv.data.reading.feed import UNKNOWN, Trades
from lobenv.data.reading.matching.book import Book
from lobenv.data.reading.matching.rule import (
    USUAL_WINDOW,
    Queue,
    Updates,
    at_next_snapshot,
    credit_trades,
    decrease_at,
    same_size,
    untraded_queues,
)
from lobenv.data.reading.matching.snapshots import clock_step
from lobenv.support.compiling import compiled
from lobenv.support.units import MILLISECOND, SECOND

_LEAST_TRADES = 10  # with fewer, anything can be chance
_SAMPLE_BLOCKS, _BLOCK_TRADES, _VOTERS = 8, 250, 400
_VOTE_ROWS, _VOTE_SECONDS = 3000, 60
_RATIOS = (1.0, 100.0, 10.0, 40.0, 1000.0, 0.1, 0.01, 0.001, 0.0001)  # of a trade's size to its decrease
_LAG_BIN, _NEARBY_BINS = 10 * MILLISECOND, 300
_CRUMB = 1e-4
_AGGREGATE = 100 * MILLISECOND
_SHIFTS = np.union1d(np.arange(-16, 17) / 16, np.arange(-16, 17) / 4)  # in periods from one snapshot to the next
_ZONE_OFFSETS = tuple(half_hours * 1800 * SECOND for half_hours in sorted(range(-28, 29), key=abs) if half_hours)
SOUND_SHARE, _NEARLY_ALL = 0.9, 0.97  # of the trades, that reach a queue
_LEAST_GAIN, _SNAPSHOT_GAIN, _CLEAR_GAIN, _CLEARLY_MORE = 0.03, 0.12, 0.15, 3


class Alignment(NamedTuple):
    """How the trades are set against the quotes. The fields are options of `read_events`, with times in nanoseconds."""

    trade_offset: int = 0
    trade_window: int = USUAL_WINDOW
    side_is_maker: bool = False
    quote_size_factor: float = 1.0
    trade_size_factor: float = 1.0
    snapshots: bool = False

    def applied_to(self, trades: Trades) -> Trades:
        side = -trades.side if self.side_is_maker else trades.side
        return trades._replace(
            time=trades.time + self.trade_offset, size=trades.size * self.trade_size_factor, side=side
        )

    def as_options(self, before: "Alignment") -> str:
        """The fields that differ from `before`, as a user would write them."""
        changes = {name: value for name, value in self._asdict().items() if value != getattr(before, name)}
        for name in changes.keys() & {"trade_offset", "trade_window"}:
            changes[name] /= SECOND
        return ", ".join(
            f"{name}={value}" if isinstance(value, bool) else f"{name}={value:.13g}" for name, value in changes.items()
        )


class Finding(NamedTuple):
    """A cause of lost trades, in words, and the alignment that mends it. One that is not `certain` is only advice."""

    cause: str
    alignment: Alignment
    certain: bool


class Diagnosis:
    """Tries alignments on a sample of one feed's trades."""

    def __init__(self, book: Book, trades: Trades, consolidated: bool) -> None:
        self._book, self._consolidated = book, consolidated
        count = len(trades.time)
        # Neighbours compete for decreases, so the sample is made of runs of trades.
        runs = np.linspace(0, max(count - _BLOCK_TRADES, 0), _SAMPLE_BLOCKS).astype(int)
        self._trades = trades.take(np.unique(np.minimum(runs[:, None] + np.arange(_BLOCK_TRADES), count - 1)))
        self._voters = self._trades.take(slice(None, None, len(self._trades.time) // _VOTERS + 1))
        self.enough = count >= _LEAST_TRADES
        self._clock_step = clock_step(trades.time)

    def findings(self, alignment: Alignment, given: Collection[str]) -> Iterator[Finding]:
        """Each finding builds on the certain ones before it. Options that the user has `given` are never changed."""
        for find, options in (
            (self._time_zone, ("trade_offset",)),
            (self._units, ("quote_size_factor", "trade_size_factor")),
            (self._snapshot_clock if alignment.snapshots else self._clock, ("trade_offset", "trade_window")),
            (self._side, ("side_is_maker",)),
        ):
            if finding := find(alignment):
                certain = finding.certain and not any(option in given for option in options)
                alignment = finding.alignment if certain else alignment
                yield finding._replace(certain=certain)

    def share(self, alignment: Alignment, sided: bool = False) -> float:
        """The share of the sample's trades that decreases account for. Their sides count only if `sided`."""
        trades = self._placed(self._trades, alignment)
        if not sided:
            trades = trades._replace(side=np.full_like(trades.side, UNKNOWN))
        updates, window = self._book.updates, alignment.trade_window
        if alignment.snapshots:
            trades, window = at_next_snapshot(updates, trades), 0
        left = credit_trades(updates, untraded_queues(self._book.quotes), trades, window)
        return float(1 - np.mean(left / trades.size))

    def _placed(self, trades: Trades, alignment: Alignment) -> Trades:
        """The trades on the quotes' clock, and in the units of the book as it was read."""
        trades = alignment.applied_to(trades)
        row = np.searchsorted(self._book.updates.time, trades.time)
        return trades._replace(row=row, size=trades.size / alignment.quote_size_factor)

    @cached_property
    def _period(self) -> int:
        """The usual time from one snapshot to the next."""
        gaps = np.diff(np.unique(self._book.updates.time))
        return int(np.median(gaps)) if len(gaps) else SECOND

    def _votes(self, alignment: Alignment, ratio: float = 1.0) -> tuple[np.ndarray, np.ndarray]:
        """The lags, in order, from the voters to decreases of their price and size, and the voter of each."""
        voters = self._placed(self._voters, alignment)
        voters = Trades._make(np.array(column) for column in voters._replace(size=voters.size / ratio))
        lags, voter = _lags(self._book.updates, *untraded_queues(self._book.quotes), voters)
        order = np.argsort(lags)
        return lags[order], voter[order]

    def _units(self, alignment: Alignment) -> Finding | None:
        """Volume decides, and each trade counts once: in a busy book an odd lot matches many decreases in lots."""
        volumes = self._voters.size * alignment.trade_size_factor / alignment.quote_size_factor
        width = self._period if alignment.snapshots else SECOND if self._clock_step else 10 * USUAL_WINDOW

        def support(ratio: float) -> np.ndarray:
            lags, voters = self._votes(alignment, ratio)
            return volumes[np.unique(voters[_densest(lags, width, volumes[voters])])]

        as_read = support(1.0)
        to_beat = _CLEARLY_MORE * as_read.sum()
        if to_beat >= volumes.sum():
            return None
        sizes, ratio = max(((support(ratio), ratio) for ratio in _RATIOS[1:]), key=lambda found: found[0].sum())
        # A few large trades may be ten times a common decrease by chance.
        too_few = len(sizes) < max(min(_LEAST_TRADES, len(volumes) / 10), int((as_read >= ratio).sum()))
        if sizes.sum() <= to_beat or too_few:
            return None
        certain = len(sizes) >= _LEAST_TRADES or (self._consolidated and ratio == 100)
        if ratio > 1:
            cause = f"the quotes' sizes are in units of {ratio:g}, such as round lots"
            return Finding(cause, alignment._replace(quote_size_factor=alignment.quote_size_factor * ratio), certain)
        # Trades of one size may be a tenth of their decreases by habit.
        certain = certain and len(np.unique(sizes)) >= 3
        scaled = alignment._replace(trade_size_factor=alignment.trade_size_factor * round(1 / ratio))
        return Finding(f"the trades' sizes are in units of {1 / ratio:g} of the quotes'", scaled, certain)

    def _time_zone(self, alignment: Alignment) -> Finding | None:
        def touching(trial: Alignment) -> float:  # whatever the units of the sizes
            return self.share(trial._replace(trade_size_factor=_CRUMB))

        share = touching(alignment)
        if share > 1 / _CLEARLY_MORE or not self.enough:
            return None
        shifted = (alignment._replace(trade_offset=alignment.trade_offset + offset) for offset in _ZONE_OFFSETS)
        best = max(shifted, key=touching)
        if touching(best) < max(_CLEARLY_MORE * share, 0.2):
            return None
        return Finding("the trades' clock is in another time zone", best, True)

    def _clock(self, alignment: Alignment) -> Finding | None:
        share, window = self.share(alignment), alignment.trade_window
        if share >= _NEARLY_ALL:
            return None
        least = share + max(_LEAST_GAIN, min(_LEAST_TRADES / 2 / len(self._trades.time), 0.5))
        step, whose = (
            (self._clock_step, "trades") if self._clock_step else (clock_step(self._book.updates.time), "quotes")
        )
        coarse = sorted(_within_step(alignment, step), key=self._misfits) if step else []
        trials = [(f"the times of the {whose} are in steps of {step / SECOND:g} s", trial) for trial in coarse]
        lag, spread = self._lag_peak(alignment)
        if abs(lag) > max(window / 2, 2 * step) or (spread > window and not step):
            shifted = alignment._replace(trade_offset=alignment.trade_offset + lag, trade_window=max(spread, window))
            cause = f"the trades' clock is {'late' if lag < 0 else 'early'}"
            # Activity comes in bursts, so the votes are a little spread out even where nothing is wrong.
            if abs(lag) > window or self.share(shifted) >= min(share + _CLEAR_GAIN, _NEARLY_ALL):
                trials.append(("the time from a trade to its decrease varies" if spread > window else cause, shifted))
        shares = [self.share(trial) for _, trial in trials]
        for (cause, trial), gained in zip(trials, shares, strict=True):
            if gained >= max(least, max(shares) - _LEAST_GAIN):
                return Finding(cause, trial, self.enough)
        return None if self._consolidated else self._summed_fills(alignment, share, least)

    def _snapshot_clock(self, alignment: Alignment) -> Finding | None:
        """A trade waits up to a period for its snapshot, so that lag says nothing: only a clear gain moves a clock."""
        lags, voters = self._votes(alignment)
        peak = lags[_densest(lags, self._period, 1 / np.bincount(voters)[voters])]
        shifts = np.add.outer([0, *peak[:1]], _SHIFTS * self._period).round(-6).astype(int).ravel().tolist()
        trials = [alignment._replace(trade_offset=alignment.trade_offset + shift) for shift in sorted(shifts, key=abs)]
        best = max(trials, key=self.share)
        if self.share(best) < self.share(alignment) + max(_SNAPSHOT_GAIN, 2 / len(self._trades.time) ** 0.5):
            return None
        late = best.trade_offset < alignment.trade_offset
        return Finding(f"the trades' clock is {'late' if late else 'early'}", best, self.enough)

    def _summed_fills(self, alignment: Alignment, share: float, least: float) -> Finding | None:
        """Any wider window matches more by chance, but only summed fills make it better to look ahead than behind."""
        ahead, behind = _within_step(alignment, _AGGREGATE)[:2]
        gained = self.share(ahead)
        if gained < least or gained - share < 1.5 * (self.share(behind) - share):
            return None
        certain = self.enough and gained >= _NEARLY_ALL
        cause = "a row of trades sums up to 0.1 s of fills"
        return Finding(cause, ahead, certain) if certain or share < SOUND_SHARE else None

    def _misfits(self, trial: Alignment) -> int:
        """In a busy book any wide window matches nearly all. Only the right one holds each trade's own decrease."""
        lags, voters = self._votes(trial)
        return _VOTERS - len(np.unique(voters[np.abs(lags) <= trial.trade_window]))

    def _lag_peak(self, alignment: Alignment) -> tuple[int, int]:
        """The middle and the half-width of the lags at which votes are far above their usual level, or zeros."""
        lags, voters = self._votes(alignment)
        if not len(lags):
            return 0, 0
        weights = 1 / np.bincount(voters)[voters]  # a rare size says more
        bins = (lags + _VOTE_SECONDS * SECOND + _LAG_BIN // 2) // _LAG_BIN
        votes = np.bincount(bins, weights)
        top = np.convolve(votes, np.ones(3) / 3, "same")
        summit = int(top.argmax())
        usual = np.median(top[max(summit - _NEARBY_BINS, 0) : summit + _NEARBY_BINS])
        if top[summit] < 2 * usual:
            return 0, 0
        # The run of bins with the greatest sum over a level a third of the way up.
        totals = np.append(0, np.cumsum(votes - (2 * usual + top[summit]) / 3))
        end = int((totals - np.minimum.accumulate(totals)).argmax())
        run = (bins >= totals[: end + 1].argmin()) & (bins < end)
        lags, weights, voters = lags[run], weights[run], voters[run]
        if (voted := len(np.unique(voters))) < min(_LEAST_TRADES, len(self._trades.time)):
            return 0, 0
        # In a busy book most votes are chance, but then most trades still have a vote at one and the same lag.
        sharp = _densest(lags, MILLISECOND, weights)
        close = weights[_densest(lags, USUAL_WINDOW, weights)].sum() / weights.sum()
        if max(close, len(np.unique(voters[sharp])) / voted) >= 0.6:
            return round(int(np.median(lags[sharp])), -6), 0
        return round(int(lags[0] + lags[-1]) // 2, -6), round(int(lags[-1] - lags[0]) // 2, -6) + USUAL_WINDOW

    def _side(self, alignment: Alignment) -> Finding | None:
        if alignment.snapshots or not self._trades.side.any():
            return None
        flipped = alignment._replace(side_is_maker=not alignment.side_is_maker)
        if self.share(flipped, True) < self.share(alignment, True) + _CLEAR_GAIN:
            return None
        whose = "resting order's, not the aggressor's" if flipped.side_is_maker else "aggressor's"
        return Finding(f"the trades' side is the {whose}", flipped, self.enough)


def _within_step(alignment: Alignment, step: int) -> list[Alignment]:
    """A coarse clock was cut down, rounded up, or rounded to the nearest step."""
    window = max(step // 2 + MILLISECOND, alignment.trade_window)
    offsets = (alignment.trade_offset + shift for shift in (step // 2, -step // 2, 0))
    return [alignment._replace(trade_offset=offset, trade_window=window) for offset in offsets]


def _densest(lags: np.ndarray, width: int, weights: np.ndarray) -> slice:
    """The run of sorted lags, within `width` of each other, that weighs most. Of equals, the one nearest to 0."""
    if not len(lags):
        return slice(0)
    ends = np.searchsorted(lags, lags + width, side="right")
    totals = np.append(0, np.cumsum(weights))
    held = totals[ends] - totals[:-1]
    best = np.flatnonzero(held == held.max())
    start = best[np.abs(lags[best] + lags[ends[best] - 1]).argmin()]
    return slice(start, ends[start])


@compiled
def _lags(updates: Updates, bids: Queue, asks: Queue, trades: Trades) -> tuple[np.ndarray, np.ndarray]:
    """Return the time from a trade to each nearby decrease of its price and size, and which trade it was."""
    capacity = 2 * _VOTE_ROWS * len(trades.time)
    lags, voters, count = np.empty(capacity, np.int64), np.empty(capacity, np.int64), 0
    for trade in range(len(trades.time)):
        time, price, size = trades.time[trade], trades.price[trade], trades.size[trade]
        first = max(trades.row[trade] - _VOTE_ROWS, np.searchsorted(updates.time, time - _VOTE_SECONDS * SECOND), 1)
        end = min(trades.row[trade] + _VOTE_ROWS, np.searchsorted(updates.time, time + _VOTE_SECONDS * SECOND))
        for row in range(first, end):
            at_bid = price == bids.price[row - 1]
            if (at_bid or price == asks.price[row - 1]) and not updates.starts[row]:
                decrease = decrease_at(bids, row) if at_bid else decrease_at(asks, row)
                if same_size(decrease, size):
                    lags[count], voters[count] = updates.time[row] - time, trade
                    count += 1
    return lags[:count], voters[:count]
