"""From one table that holds both, to quotes and trades.

A row may show both sides of the book, one side or none, and may tell of a trade: by its kind, by a size, or by a rise
in the day's volume. Which of these a table does is told from its rows.
"""

from collections import Counter

import numpy as np

from lobenv.data.reading.feed import Feed, Link, MixedRows, Quotes, RowKind, Status, Trades
from lobenv.support.errors import InputError
from lobenv.support.units import SECOND

_OVERNIGHT = 4 * 3600 * SECOND  # after such a pause, the side that a row does not show is not known
_SESSION_BREAK = 900 * SECOND
_CALL = SECOND  # a book that is locked or crossed for longer is collecting orders for an auction
_LEAST_EVIDENCE = 10  # rows
_STALE_ROWS = 5  # a volume that is back within so many rows was a stale row's, and was not reset
_OPENING_FACTOR = 10  # times the usual trade


def separate(feed: Feed, max_gap: int, with_trades: bool) -> None:
    """Give the feed its quotes, and if asked its trades, in place of its mixed rows."""
    rows, feed.mixed = feed.mixed, None
    assert rows
    shows_bid, shows_ask = _sides_shown(rows)
    feed.quotes, quote_rows = _carry_sides(rows, shows_bid, shows_ask)
    if not len(quote_rows):
        raise InputError(f"{feed.label} has no row with a bid or an ask. Give its quotes as well.")
    if not with_trades:
        return
    if feed.trade_error:
        raise feed.trade_error
    size, opening = _traded_sizes(feed, rows)
    at = np.flatnonzero(size > 0)
    if not len(at):
        return
    price = rows.price[_latest(rows.price == rows.price)][at]
    if np.isnan(price).any():
        raise InputError(f"{feed.label} has trades, but no price for them. Name that column with `columns`, as price.")
    trades = Trades.of(rows.time[at], price, size[at], side=rows.side[at], row=np.searchsorted(quote_rows, at))
    in_auction = _in_auction(feed.quotes, trades, max_gap) | _is_opening(feed.quotes, trades, opening[at])
    feed.skipped += Counter(auction_trades=int(in_auction.sum()))
    feed.quotes.status[trades.row[in_auction & (trades.row < len(quote_rows))]] = Status.SNAPSHOT
    trades, has_book = trades.take(~in_auction), (shows_bid | shows_ask)[at[~in_auction]]
    feed.trades, feed.link = _at_their_quotes(feed.quotes, trades, has_book, max_gap), Link.ROWS


def _latest(marked: np.ndarray) -> np.ndarray:
    """For each row, the last marked row that is not after it, or else row 0."""
    return np.maximum.accumulate(np.where(marked, np.arange(len(marked)), 0))


def _sides_shown(rows: MixedRows) -> tuple[np.ndarray, np.ndarray]:
    """Mark the rows that say what the bid is, and the ask. To say that a side is empty is to show it."""
    has_bid, has_ask = rows.bid_size > 0, rows.ask_size > 0
    blank, priced = ~has_bid & ~has_ask, rows.price > 0
    # Of the fills of one sweep, some feeds show the book with the last alone.
    is_quote = ~(blank & ((rows.kind == RowKind.TRADE) | (priced & np.append(np.diff(rows.time) == 0, False))))
    if np.count_nonzero(blank & priced) > np.count_nonzero(priced) / 2:  # trades have rows of their own
        is_quote &= ~(blank & priced & (rows.kind == RowKind.UNNAMED))
    shows_bid, shows_ask = is_quote & (rows.kind != RowKind.ASK), is_quote & (rows.kind != RowKind.BID)
    if alternate_sides(has_bid, has_ask):
        shows_bid &= has_bid | ~has_ask
        shows_ask &= has_ask | ~has_bid
    return shows_bid, shows_ask


def alternate_sides(has_bid: np.ndarray, has_ask: np.ndarray) -> bool:
    """Say whether rows leave out the side that did not change. A side that is truly empty stays so for a while."""
    lone = has_bid[has_bid != has_ask]
    return bool(len(lone) > (has_bid & has_ask).sum() and np.count_nonzero(np.diff(lone)) > len(lone) / 20)


def _carry_sides(rows: MixedRows, shows_bid: np.ndarray, shows_ask: np.ndarray) -> tuple[Quotes, np.ndarray]:
    """Return the book after each update, and the update's last row."""
    at = np.flatnonzero(shows_bid | shows_ask)
    book = Quotes(*(column[at] for column in rows.quotes))
    shows_bid, shows_ask = shows_bid[at], shows_ask[at]
    if (shows_bid & shows_ask).all():
        return book, at
    opens = np.diff(book.time, prepend=book.time[0] - _OVERNIGHT) >= _OVERNIGHT
    for price, size, shown in ((book.bid, book.bid_size, shows_bid), (book.ask, book.ask_size, shows_ask)):
        source = _latest(shown | opens)
        price[:], size[:] = price[source], size[source]
    kept = ~_first_halves(book, shows_bid, shows_ask, np.diff(at) == 1)
    return book.take(kept), at[kept]


def _first_halves(book: Quotes, shows_bid: np.ndarray, shows_ask: np.ndarray, adjacent: np.ndarray) -> np.ndarray:
    """Mark each row that makes one update with the next: the two show one side each, at one instant."""
    lone = shows_bid != shows_ask
    joins = adjacent & (np.diff(book.time) == 0) & lone[:-1] & lone[1:] & np.diff(shows_bid)
    pairs = _without_overlap(joins)
    if 2 * np.count_nonzero(pairs) < 0.9 * len(book.time) and not (book.time % SECOND).any():
        # A whole second holds many orders. Two rows are then one order's only if both prices move the same way.
        bid_move, ask_move = (price[2:] - price[:-2] for price in (book.bid, book.ask))
        pairs = _without_overlap(joins & np.append(False, bid_move * ask_move > 0)[: len(joins)])
    return np.append(pairs, False)


def _without_overlap(joins: np.ndarray) -> np.ndarray:
    """Of each run of marks, keep the first, the third and so on."""
    starts = joins & ~np.append(False, joins[:-1])[: len(joins)]
    return joins & ((np.arange(len(joins)) - _latest(starts)) % 2 == 0)


def _traded_sizes(feed: Feed, rows: MixedRows) -> tuple[np.ndarray, np.ndarray]:
    """Return the size that traded in each row, and whether it is the first of a day's volume."""
    none = np.zeros(len(rows.time), bool)
    has_size = not np.isnan(rows.size).all()
    size = rows.size if has_size else rows.volume
    declared = rows.kind == RowKind.TRADE
    if declared.any() and (has_size or not is_running_total(rows.volume[declared], _LEAST_EVIDENCE)):
        return np.where(declared, size, 0), none
    for total, least in ((rows.volume, 1), (rows.size, _LEAST_EVIDENCE)):
        if is_running_total(total, least):
            return rises(total, rows.time)
    size = np.nan_to_num(size)
    since_first = size[np.argmax(size > 0) :]
    if len(since_first) < _LEAST_EVIDENCE or not since_first.all():
        return size, none

    # Every row has a size, so it may be that of the last trade, however long ago.
    steps = np.abs(np.diff(since_first))
    if steps.any() and np.quantile(steps[steps > 0], 0.9) < since_first.min() / 20:
        raise InputError(
            f"{feed.label}: the volume drifts up and down, as one of the last 24 hours does, and so does not show the "
            "trades. Give a table of trades as well."
        )
    repeats = np.append(False, (np.diff(size) == 0) & (np.diff(rows.price) == 0) & (np.diff(rows.trade_mark) == 0))
    if not rows.trade_mark.any():
        if repeats.mean() < 0.1:
            return size, none
        feed.notes.append(
            "the rows repeat the last trade's price and size, so a trade just like the one before it cannot be seen, "
            "and counts as a cancellation. If there is a column of the day's volume, give `columns={'volume': 'NAME'}`."
        )
    repeats[0] = True  # it may be from before the table starts
    return np.where(repeats, 0, size), none


def is_running_total(values: np.ndarray, least_rises: int) -> bool:
    """Sizes decrease as often as they rise. A total decreases only when it is reset."""
    steps = np.diff(values[~np.isnan(values)])
    ups, downs = np.count_nonzero(steps > 0), np.count_nonzero(steps < 0)
    return bool(ups >= least_rises and downs <= ups / 5)


def rises(total: np.ndarray, time: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return how much a running total rose in each row, and whether it rose from nothing."""
    filled = ~np.isnan(total)
    total = total[np.maximum(_latest(filled), filled.argmax())]
    resets, peak, checked = [], 0.0, 0
    for row in (np.flatnonzero(np.diff(total) < 0) + 1).tolist():
        peak, checked = max(peak, total[checked:row].max()), row
        lasts = total[row] < peak / 2 and total[row : row + _STALE_ROWS].max() < peak
        if lasts or time[row] - time[row - 1] > _SESSION_BREAK:
            resets.append(row)
            peak = 0.0
    total = np.concatenate([np.maximum.accumulate(day) for day in np.split(total, resets)])
    before = np.append(total[0], total[:-1])
    before[resets] = 0
    # Fractional sizes do not subtract exactly.
    digits = 14 - int(np.log10(max(total.max(), 1)))
    return np.round(total - before, digits), before == 0


def _in_auction(quotes: Quotes, trades: Trades, max_gap: int) -> np.ndarray:
    """Mark the trades that no continuous market came before: there was no book, or it had long been crossed."""
    before = np.maximum(trades.row - 1, 0)
    has_bid, has_ask = quotes.bid_size > 0, quotes.ask_size > 0
    crossed = has_bid & has_ask & (quotes.bid >= quotes.ask)
    crossed_since = quotes.time[_latest(crossed & ~np.append(False, crossed[:-1]))]
    in_call = crossed[before] & (trades.time - crossed_since[before] > _CALL)
    no_book = ~(has_bid | has_ask)
    last_book = _latest(~no_book)[before]
    in_call |= no_book[before] & (no_book[last_book] | (trades.time - quotes.time[last_book] > _CALL))
    return (trades.row == 0) | (trades.time - quotes.time[before] > max_gap) | in_call


def _is_opening(quotes: Quotes, trades: Trades, is_first: np.ndarray) -> np.ndarray:
    """Some feeds show an uncrossed book before the open. The day's first volume is then far too large for it."""
    before = np.maximum(trades.row - 1, 0)
    queue = np.fmax(quotes.bid_size[before], quotes.ask_size[before])
    return is_first & (trades.size > queue) & (trades.size > _OPENING_FACTOR * np.median(trades.size))


def _at_their_quotes(quotes: Quotes, trades: Trades, has_book: np.ndarray, max_gap: int) -> Trades:
    """If rows show the book before their trade, move each trade to the next update, which shows what it did."""
    last = len(quotes.time) - 1
    own = trades.row[has_book]
    book = (quotes.bid, quotes.ask, quotes.bid_size, quotes.ask_size)
    shows_news = np.append(True, np.logical_or.reduce([np.diff(column) != 0 for column in book]))
    shows_news[np.setdiff1d(np.arange(last + 1), own, assume_unique=True)] = True
    updates = np.append(np.flatnonzero(shows_news), last)
    following = updates[np.searchsorted(updates[:-1], own, side="right")]

    def explained(rows: np.ndarray) -> int:
        """How many trades are just the size by which the queue at their price decreases at `rows`."""
        count = 0
        for price, size in ((quotes.bid, quotes.bid_size), (quotes.ask, quotes.ask_size)):
            decrease = size[rows - 1] - np.where(price[rows] == price[rows - 1], size[rows], 0)
            fits = (trades.price[has_book] == price[rows - 1]) & np.isclose(decrease, trades.size[has_book], atol=0)
            count += int(fits.sum())
        return count

    later = explained(following)
    if later <= 2 * explained(own) or later < len(own) / 10:
        return trades
    row, time = trades.row.copy(), trades.time.copy()
    row[has_book] = following
    time[has_book] = np.where(quotes.time[following] - time[has_book] > max_gap, time[has_book], quotes.time[following])
    return trades._replace(time=np.maximum.accumulate(time), row=row)
