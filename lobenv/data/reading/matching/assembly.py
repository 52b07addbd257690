"""From feeds to the event table: align each feed's trades with its quotes, and keep account of what is lost."""

from collections import Counter, defaultdict
from collections.abc import Mapping
from typing import Any

import numpy as np
import polars as pl

from lobenv.data.reading.feed import Feed, Link, Trades
from lobenv.data.reading.hours import window_edges, within
from lobenv.data.reading.matching.alignment import SOUND_SHARE, Alignment, Diagnosis, Finding
from lobenv.data.reading.matching.best_prices import check_best_prices
from lobenv.data.reading.matching.book import Book, event_table, find_changes
from lobenv.data.reading.matching.prices import at_levels, quotes_on_grid
from lobenv.data.reading.matching.rule import Queue, at_next_snapshot, credit_trades, credit_unseen, untraded_queues
from lobenv.data.reading.matching.snapshots import are_snapshots
from lobenv.data.reading.pairing import LooseTrades
from lobenv.support.units import SECOND

# Shares of the traded volume. One venue's book shows nearly all of that venue's visible trades. A consolidated quote
# has one venue's size beside every venue's trades, so it shows far less.
_LOW_SHARE, _LOW_CONSOLIDATED_SHARE = 0.8, 0.3
# Of the trades between snapshots, decreases account for half or more. With a wrong clock or unit it is under a third.
_LOW_SEEN_SHARE = 0.35
_NEARLY_ALL = 0.98
_SEARCH_MARGIN = SECOND
_SEE_OPTIONS = "See the options trade_offset, trade_window, snapshots, side_is_maker and quote_size_factor."


class Assembly:
    """Takes feeds in time order. `given` holds the fields of `Alignment` that the user has set."""

    def __init__(self, loose: LooseTrades, given: Mapping[str, Any], max_gap: int, skipped: Counter[str]) -> None:
        self._loose, self._given, self._max_gap, self._skipped = loose, given, max_gap, skipped
        self.tables: list[pl.DataFrame] = []
        self.snapshot_trades: list[pl.DataFrame] = []
        self.largest_shift = 0  # of the trades' clock, by what was found and not given
        self._volume = self._lost = 0.0
        self._kinds: set[str] = set()
        self._notes: dict[str, list[str]] = defaultdict(list)  # the feeds of which each is true

    @property
    def matched_share(self) -> float | None:
        return 1 - self._lost / self._volume if self._volume else None

    @property
    def feed(self) -> str:
        """The kind that says least about fills, among the feeds."""
        return next((kind for kind in ("consolidated", "snapshots") if kind in self._kinds), "complete")

    @property
    def notes(self) -> tuple[str, ...]:
        return tuple(
            f"{first} and {len(others)} more: {note}" if others else f"{first}: {note}"
            for note, (first, *others) in self._notes.items()
        )

    def add(self, feed: Feed, hours: str | None, timezone: str) -> None:
        assert feed.quotes
        feed.quotes, levels = quotes_on_grid(feed.label, feed.quotes)
        edges = window_edges(feed.quotes.time, hours, timezone)
        if feed.link in (Link.LOOSE, Link.ROWS) and not feed.hours:  # a vendor with hours of its own is known
            check_best_prices(feed.label, feed.quotes, within(feed.quotes.time, edges))
        book = find_changes(feed.quotes, edges, self._max_gap, self._skipped, repeats=False)

        def on_grid(trades: Trades) -> Trades:
            return trades._replace(price=at_levels(trades.price, levels))

        alignment = self._first_alignment(feed, book, feed.trades and on_grid(feed.trades))
        if alignment.snapshots:
            book = find_changes(feed.quotes, edges, self._max_gap, Counter(), repeats=True)
        self._kinds.add("snapshots" if alignment.snapshots else "consolidated" if feed.consolidated else "complete")
        margin = max(alignment.trade_window, _SEARCH_MARGIN)
        trades = on_grid(feed.trades or self._loose.around(feed, alignment.trade_offset, margin))
        advice: list[str] = []
        if feed.link in (Link.LOOSE, Link.ROWS):
            alignment, advice = self._diagnose(feed, book, trades, alignment, edges)
        if feed.link is Link.LOOSE:
            shift = alignment.trade_offset - self._given.get("trade_offset", 0)
            self.largest_shift = max(self.largest_shift, abs(shift))
            margin = alignment.trade_window + abs(alignment.trade_offset) % SECOND
            trades = on_grid(self._loose.around(feed, alignment.trade_offset, margin, claim=True))
            for doubt in self._loose.coverage_doubts(
                feed.label, book.quotes.time, trades.time + alignment.trade_offset, edges
            ):
                self._notes[doubt].append(feed.label)
        inside = within(trades.time + alignment.trade_offset, edges)
        self._skipped["trades_outside_hours"] += int(np.count_nonzero(~inside))
        trades = trades.take(inside)
        if not len(book.rows):
            return

        link = Link.MERGED if feed.link is Link.STREAM and "trade_window" in self._given else feed.link
        instants = trades._replace(span=np.zeros_like(trades.span))
        queues, sizes, left = _credit(link, book, instants if link is Link.MERGED else trades, alignment)
        # While a stream's order holds, a trade with no decrease hit hidden size, and must take no cancellation.
        if link in (Link.STREAM, Link.MERGED) and _share(sizes, left) < SOUND_SHARE:
            alignment, advice = self._diagnose(feed, book, instants, alignment, edges)
            queues, sizes, left = _credit(Link.MERGED, book, instants, alignment)
        self._account(feed, sizes, left, advice)
        if alignment.snapshots:
            time, price, size, *_ = alignment.applied_to(trades)
            self.snapshot_trades.append(pl.DataFrame({"time": time, "price": price, "size": size}))
        first_segment = self.tables[-1]["segment"][-1] + 1 if self.tables else 0
        self.tables.append(event_table(book, *queues, first_segment, alignment.snapshots))

    def _first_alignment(self, feed: Feed, book: Book, own_trades: Trades | None) -> Alignment:
        """What the user gave, and whether the quotes are snapshots."""
        assert feed.quotes
        given = Alignment(**self._given)
        if "snapshots" in self._given or feed.link not in (Link.LOOSE, Link.ROWS) or feed.consolidated:
            return given
        if not are_snapshots(book, feed.quotes.time):
            return given
        # A marketable limit order changes both sides in one row, as several orders would. But every trade then shows.
        if own_trades and _share(*_credit(feed.link, book, own_trades, given)[1:]) > _NEARLY_ALL:
            return given
        if "trade_window" in self._given:
            note = "the quotes look like snapshots, whose trades `trade_window` loses. Try snapshots=True in its place."
            self._notes[note].append(feed.label)
            return given
        found = Finding("the quotes are sampled or batched", given._replace(snapshots=True), True)
        self._notes[_correction(found, given)].append(feed.label)
        return found.alignment

    def _diagnose(
        self, feed: Feed, book: Book, trades: Trades, alignment: Alignment, edges: np.ndarray
    ) -> tuple[Alignment, list[str]]:
        """Return the mended alignment, and advice on what was too uncertain to apply."""
        trades = trades.take(within(trades.time + alignment.trade_offset, edges))
        if not len(trades.time) or not len(book.rows):
            return alignment, []
        diagnosis, advice = Diagnosis(book, trades, feed.consolidated), []
        settled = {*self._given, "quote_size_factor"} if feed.units_known else self._given
        for finding in diagnosis.findings(alignment, settled):
            found = finding.alignment
            ratio = found.quote_size_factor / found.trade_size_factor
            if finding.certain:
                self._notes[_correction(finding, alignment)].append(feed.label)
                alignment = found
            elif feed.units_known and ratio != alignment.quote_size_factor / alignment.trade_size_factor:
                error = f"{ratio:g} times too small" if ratio > 1 else f"{1 / ratio:g} times too large"
                fix = "Give quote_size_factor: the shares in one unit of the file's sizes."
                self._notes[f"in the vendor's units, the quotes' sizes look {error}. {fix}"].append(feed.label)
            else:
                advice.append(f"It may be that {finding.cause}: try {found.as_options(alignment)}.")
        if alignment.snapshots and diagnosis.enough and diagnosis.share(alignment) < _LOW_SEEN_SHARE:
            self._notes[f"few trades show as a decrease in the next snapshot. {_SEE_OPTIONS}"].append(feed.label)
        return alignment, list(dict.fromkeys(advice))

    def _account(self, feed: Feed, sizes: np.ndarray, left: np.ndarray, advice: list[str]) -> None:
        self._skipped["unmatched_trades"] += int(np.count_nonzero(left == sizes))
        self._volume, self._lost = self._volume + float(sizes.sum()), self._lost + float(left.sum())
        share = _share(sizes, left)
        if share < (_LOW_CONSOLIDATED_SHARE if feed.consolidated else SOUND_SHARE if advice else _LOW_SHARE):
            fix = " ".join(advice) or f"Check that trades and quotes are from one venue. {_SEE_OPTIONS}"
            lost = "The decreases that the other trades caused count as cancellations."
            self._notes[f"only {share:.0%} of the traded volume reaches a queue. {lost} {fix}"].append(feed.label)
        elif advice and share >= SOUND_SHARE:
            self._notes[f"the trades do not look like the quotes' decreases. {' '.join(advice)}"].append(feed.label)


def _credit(
    link: Link, book: Book, trades: Trades, alignment: Alignment
) -> tuple[tuple[Queue, Queue], np.ndarray, np.ndarray]:
    """Return the queues with their trades, each trade's size, and how much of it reached no queue."""
    queues, trades = untraded_queues(book.quotes, alignment.quote_size_factor), alignment.applied_to(trades)
    if alignment.snapshots:
        # Where several snapshots share a time, the decreases and the sides say which of them a trade came before.
        left = credit_trades(book.updates, queues, at_next_snapshot(book.updates, trades), 0)
        left = credit_unseen(book.updates, queues, trades._replace(size=left))
        # A buyer who paid the last bid shows that the ask came down to it, which fills an order there as a seller does.
        left = credit_unseen(book.updates, queues, Trades.of(trades.time, trades.price, left))
        for queue in queues:
            queue.traded[:] += queue.unseen
            queue.unseen[:] = 0
    else:
        left = _credit_decreases(link, book, queues, trades, alignment)
        credit_unseen(book.updates, queues, trades._replace(size=left).take(left > 0))
    return queues, trades.size, left


def _credit_decreases(
    link: Link, book: Book, queues: tuple[Queue, Queue], trades: Trades, alignment: Alignment
) -> np.ndarray:
    left, window = trades.size.copy(), alignment.trade_window
    if link is not Link.LOOSE and not alignment.trade_offset:
        span = np.minimum(trades.span, window)
        left = credit_trades(
            book.updates, queues, trades._replace(row=np.searchsorted(book.rows, trades.row), span=span), 0
        )
        if link not in (Link.MERGED, Link.ROWS):
            return left
    untouched = left == trades.size
    rest = trades.take(untouched)
    left[untouched] = credit_trades(
        book.updates, queues, rest._replace(row=np.searchsorted(book.updates.time, rest.time)), window
    )
    return left


def _share(sizes: np.ndarray, left: np.ndarray) -> float:
    return float(1 - left.sum() / sizes.sum()) if len(sizes) else 1.0


def _correction(finding: Finding, before: Alignment) -> str:
    options = finding.alignment.as_options(before)
    return f"{finding.cause}, so trades were matched with {options}. Set that yourself to silence this warning."
