"""How the files belong together: one instrument, one venue, no span twice, and trades for every stretch of quotes."""

import re
from collections import Counter
from dataclasses import replace
from itertools import pairwise
from pathlib import Path
from typing import TypeVar

import numpy as np
import polars as pl

from lobenv.data.reading.choosing import list_names
from lobenv.data.reading.feed import Feed, Link, MixedRows, Quotes, Trades
from lobenv.data.reading.hours import within
from lobenv.data.reading.mixed_rows import separate
from lobenv.support.errors import InputError

_PRICE_MARGIN = 0.02
# Where this many trades were due and none came, they are more likely missing than rare.
_MAX_DROUGHT = 100
# A file follows on if the pause before it is at most so many times the long pauses, or the longest, around it.
_SEAM_FACTOR, _LONGEST_FACTOR, _NEARBY_ROWS, _NEARBY_FILES = 10, 2, 400, 3

Rows = TypeVar("Rows", Quotes, Trades, MixedRows)


def common_instrument(feeds: list[Feed]) -> str:
    return _common({feed.instrument: feed.label for feed in feeds if feed.instrument}, "instrument")


def _common(labels: dict[str, str], option: str) -> str:
    if len(labels) > 1:
        first, second, *_ = labels
        raise InputError(
            f"{labels[first]} holds {first!r}, but {labels[second]} holds {second!r}. Give one {option}'s files, or "
            f"choose with `{option}`: {list_names(labels)}."
        )
    return next(iter(labels), "")


def keep_quoted_venue(feeds: list[Feed], skipped: Counter[str]) -> None:
    """Where the quotes are one venue's, only that venue's trades can reach them."""
    quoted = {feed.venue: feed.label for feed in feeds if feed.venue}
    if not (venue := _common(quoted, "venue")):
        return
    for feed in feeds:
        if feed.trades and feed.trade_venues is not None:
            here = feed.trade_venues.is_in([venue, ""]).to_numpy()
            if len(here) and not here.any():
                raise InputError(
                    f"The quotes of {quoted[venue]} are from the exchange {venue!r}, but the trades of {feed.label} "
                    f"are from {list_names(feed.trade_venues.unique())}. Give files of one exchange, or "
                    "`venue='all'` if the quotes are the best of all exchanges."
                )
            skipped["other_venues"] += int(np.count_nonzero(~here))
            feed.trades = feed.trades.take(here)


def keep_dates(feed: Feed, start: int, end: int) -> None:
    """Leave out the rows before `start`, and those from `end` on."""
    feed.span = feed.span or tuple(feed.time[[0, -1]].tolist() if len(feed.time) else ())

    def kept(time: np.ndarray, rows: str) -> np.ndarray:
        inside = (time >= start) & (time < end)
        feed.skipped[f"{rows}_outside_dates"] += int(np.count_nonzero(~inside)) * (rows == "quotes" or not feed.mixed)
        return inside

    if feed.trades:
        inside = kept(feed.trades.time, "trades")
        feed.trades = feed.trades.take(inside)
        feed.trade_venues = None if feed.trade_venues is None else feed.trade_venues.filter(inside)
    if feed.mixed:
        feed.mixed = feed.mixed.take(kept(feed.mixed.time, "quotes"))
    if feed.quotes and not (inside := kept(feed.quotes.time, "quotes")).all():
        feed.quotes = feed.quotes.take(inside)
        if feed.trades:
            feed.trades = feed.trades._replace(row=np.maximum(feed.trades.row - inside.argmax(), 0))


def without_mixed_rows(feeds: list[Feed], max_gap: int, skipped: Counter[str]) -> list[Feed]:
    """Return feeds of quotes and trades alone. A table of trades is taken before those in the rows of books."""
    _settle_doubtful(feeds)
    feeds = _one_source_of_quotes(feeds, skipped)
    plain = [feed for feed in feeds if not feed.mixed]
    loose = [feed.time for feed in plain if not feed.quotes]
    mixed = join_following(_in_sequence([feed for feed in feeds if feed.mixed]), max_gap)
    for feed in mixed:
        has_table = any(np.diff(np.searchsorted(time, feed.time[[0, -1]] + [0, 1])).item() for time in loose)
        separate(feed, max_gap, with_trades=not has_table)
    return plain + mixed


def _settle_doubtful(feeds: list[Feed]) -> None:
    """Rows of bids and asks are trades if their file's name says so, or if only trades are lacking."""
    doubtful = [feed for feed in feeds if feed.mixed and feed.trades]
    sure = [feed for feed in feeds if not (feed.mixed and feed.trades)]
    long_tables = {feed.header for feed in sure if feed.mixed and feed.mixed.has_trades}
    lack_trades = any(feed.quotes or feed.mixed for feed in sure) and not any(feed.trades for feed in sure)
    for feed in doubtful:
        named = re.search("trade|fill|deal", Path(feed.label).name, re.IGNORECASE)
        if feed.header not in long_tables and (named or lack_trades or not feed.by_sides):
            feed.mixed, feed.signals, feed.by_sides = None, {}, False
        else:
            feed.trades = None


def _one_source_of_quotes(feeds: list[Feed], skipped: Counter[str]) -> list[Feed]:
    """A collector may keep both books and the best quotes by side. Over one span, the more frequent are read."""
    by_sides = [feed for feed in feeds if feed.by_sides]
    books = [feed for feed in feeds if (feed.quotes or feed.mixed) and not feed.by_sides]
    if not any(one.time[0] < other.time[-1] and other.time[0] < one.time[-1] for one in by_sides for other in books):
        return feeds
    dropped, kept = sorted((books, by_sides), key=lambda group: sum(len(np.unique(feed.time)) for feed in group))
    skipped["other_files"] += len(dropped)
    kept[0].notes.append(
        f"these quotes were read, and not the less frequent ones of {_label(dropped)}, which cover the same time. Give "
        "only one of the two to choose yourself."
    )
    return [feed for feed in feeds if not any(feed is other for other in dropped)]


def join_following(feeds: list[Feed], max_gap: int) -> list[Feed]:
    """Make one feed of each run that follows on at its own pace. The feeds are in time order, and are used up."""
    ends = [np.concatenate([np.diff(feed.time[:_NEARBY_ROWS]), np.diff(feed.time[-_NEARBY_ROWS:])]) for feed in feeds]
    runs = [feeds[:1]] if feeds else []
    for index, (earlier, later) in enumerate(pairwise(feeds), 1):
        pauses = np.concatenate(ends[max(index - _NEARBY_FILES, 0) : index + _NEARBY_FILES])
        pauses = pauses[(pauses > 0) & (pauses <= max_gap)]
        usual = max(_SEAM_FACTOR * np.quantile(pauses, 0.95), _LONGEST_FACTOR * pauses.max()) if len(pauses) else 0
        follows = later.time[0] - earlier.time[-1] <= min(usual, max_gap) and earlier.contracts[1] == later.contracts[0]
        if follows and _manner(earlier) == _manner(later):
            runs[-1].append(later)
        else:
            runs.append([later])
    return [run[0] if len(run) == 1 else _joined(run) for run in runs]


def _manner(feed: Feed) -> tuple[object, ...]:
    """What two feeds must share to be read as one."""
    return feed.link, feed.trades is None, feed.consolidated, feed.units_known, feed.timezone, feed.hours


def _joined(run: list[Feed]) -> Feed:
    whole = replace(run[0], label=_label(run), skipped=sum((feed.skipped for feed in run), Counter()), signals={})
    whole.notes = [note for feed in run for note in feed.notes]
    whole.contracts = run[0].contracts[0], run[-1].contracts[1]
    whole.trade_error = next((feed.trade_error for feed in run if feed.trade_error), None)
    for name in dict.fromkeys(name for feed in run for name in feed.signals):
        whole.signals[name] = pl.concat([feed.signals[name] for feed in run if name in feed.signals])
    if whole.trades:
        starts = np.cumsum([0, *(len(feed.time) for feed in run)])
        trades = [feed.trades._replace(row=feed.trades.row + at) for feed, at in zip(run, starts) if feed.trades]  # noqa: B905
        whole.trades = _concatenated(trades)
    quotes, mixed = [feed.quotes for feed in run if feed.quotes], [feed.mixed for feed in run if feed.mixed]
    for feed in (whole, *run):
        feed.quotes = feed.mixed = None
    whole.quotes, whole.mixed = _concatenated(quotes) if quotes else None, _concatenated(mixed) if mixed else None
    return whole


def _concatenated(parts: list[Rows]) -> Rows:
    """Empties `parts`, and frees each column as it is copied. Times may overlap a little at a seam."""
    kind, columns = type(parts[0]), list(zip(*parts, strict=True))
    parts.clear()
    rows = kind._make([np.concatenate(columns.pop(0)) for _ in kind._fields])
    np.maximum.accumulate(rows.time, out=rows.time)
    return rows


def _label(feeds: list[Feed]) -> str:
    return feeds[0].label + (f" (one of {len(feeds)} files)" if len(feeds) > 1 else "")


def quoted_in_order(feeds: list[Feed]) -> list[Feed]:
    """Return the feeds that have quotes, in time order."""
    quoted = _in_sequence([feed for feed in feeds if feed.quotes])
    loose = [feed for feed in feeds if not feed.quotes]
    unpaired = [feed for feed in quoted if not feed.trades]
    if not unpaired and (alone := [feed for feed in loose if len(feed.time) and not feed.span]):
        raise InputError(
            f"{alone[0].label} holds trades only. Give its quotes as well, or if a column says which rows are bids and "
            "asks, name it with `columns={'kind': 'NAME'}`."
        )
    if not loose and unpaired and not any(feed.link is Link.ROWS for feed in quoted):
        sides = ", one side in each row" if unpaired[0].by_sides else ""
        raise InputError(
            f"{unpaired[0].label} holds quotes only{sides}. Give its trades as well. If they are in its rows, give "
            "`columns={'price': 'NAME', 'size': 'NAME'}`, with volume in place of size for the day's volume so far."
        )
    for feed in () if loose else unpaired:  # a quiet stretch of a table that has trades elsewhere
        feed.trades, feed.link = _no_trades(), Link.ROWS
    return quoted


class LooseTrades:
    """The trades that came without quotes, in time order. Each is handed to one feed of quotes at most."""

    def __init__(self, feeds: list[Feed]) -> None:
        loose = [feed for feed in feeds if not feed.quotes]
        parts = [feed.trades for feed in _in_sequence(loose) if feed.trades] or [_no_trades()]
        self._trades = Trades._make(np.concatenate(columns) for columns in zip(*parts, strict=True))
        self.label = ", ".join(feed.label for feed in loose[:3]) + (", ..." if len(loose) > 3 else "")
        self._claimed = np.zeros(len(self._trades.time), bool)
        self._claimed_until = 0

    @property
    def unclaimed(self) -> np.ndarray:
        """The times of the trades that no quotes have taken."""
        return self._trades.time[~self._claimed]

    def around(self, feed: Feed, offset: int, margin: int, claim: bool = False) -> Trades:
        """The trades that are within `margin` of the feed's span once `offset` is added to their times."""
        assert feed.quotes
        time, (first, last) = self._trades.time, feed.quotes.time[[0, -1]]
        start = max(self._claimed_until, int(np.searchsorted(time, first - margin - offset)))
        end = int(np.searchsorted(time, last + margin - offset, side="right"))
        if start >= end:
            span = (
                f"They run from {show_time(time[0] + offset)} to {show_time(time[-1] + offset)}. " if len(time) else ""
            )
            raise InputError(
                f"{feed.label} runs from {show_time(first)} to {show_time(last)}, and {self.label} has no trade on an "
                f"exchange, of a size above 0, in that time. {span}Give the trades of the same day, and set "
                "`trade_offset` if their clock differs."
            )
        own = self._trades.take(slice(start, end))
        if claim:
            self._claimed_until, self._claimed[start:end] = end, True
        else:
            _check_prices(feed.label, feed.quotes.bid, feed.quotes.ask, self.label, float(np.median(own.price)))
        return own

    def coverage_doubts(
        self, quotes_label: str, quotes: np.ndarray, trades: np.ndarray, edges: np.ndarray
    ) -> list[str]:
        """Tell of a trades file that was cut between two rows, which nothing in the file itself shows.

        `quotes` are the times of the book's changes, which all lie within the `edges` of the hours.
        """
        start, end = np.searchsorted(quotes, trades[[0, -1]])
        uncovered = len(quotes) - (end - start)
        quotes_per_trade = (end - start) / max(np.count_nonzero(within(trades, edges)), 1)
        if len(trades) <= 10 or uncovered <= max(len(quotes) / 10, _MAX_DROUGHT * quotes_per_trade):
            return []
        return [
            f"The trades of {self.label} run from {show_time(trades[0])} to {show_time(trades[-1])}, which leaves out "
            f"{uncovered / len(quotes):.0%} of {quotes_label}. Every decrease in a queue counts as a cancellation "
            "there. Check that the trades are whole, or keep `hours` within them."
        ]


def _no_trades() -> Trades:
    return Trades.of(np.zeros(0, np.int64), np.zeros(0), np.zeros(0))


def _in_sequence(feeds: list[Feed]) -> list[Feed]:
    feeds = sorted((feed for feed in feeds if len(feed.time)), key=lambda feed: (feed.time[0], feed.time[-1]))
    for earlier, later in pairwise(feeds):
        before, after = earlier.time, later.time
        # Vendors split days by the time of arrival, so that exchange times can overlap a little at the seam.
        overlap = before[-1] - after[0]
        if overlap >= 0 and overlap >= min(10**9, before[-1] - before[0], after[-1] - after[0]):
            raise InputError(
                f"{earlier.label} and {later.label} both cover {show_time(after[0])}, so the same data would count "
                "twice. Give only one of them, or choose with `instrument` or `venue` if they are two markets."
            )
    return feeds


def _check_prices(quotes_label: str, bid: np.ndarray, ask: np.ndarray, trades_label: str, price: float) -> None:
    low, high = np.fmin.reduce(bid), np.fmax.reduce(ask)
    margin = _PRICE_MARGIN * abs(price)
    if price < low - margin or price > high + margin:
        raise InputError(
            f"The trades of {trades_label} are near {price:g}, but the quotes of {quotes_label} are between {low:g} "
            f"and {high:g}. Give files of one instrument, in the same units."
        )


def show_time(time: int) -> str:
    return f"{np.datetime64(int(time), 'ns').astype('datetime64[s]')}Z"
