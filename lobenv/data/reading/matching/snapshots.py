"""Tell quotes that were sampled or batched from quotes that show every update.

One order changes one side of the book, or moves both prices the same way. A row that does more sums several orders. A
clock that is merely coarse or off leaves each order its own row, and so does not mislead this test.
"""

import numpy as np

from lobenv.data.reading.matching.book import Book
from lobenv.support.units import MILLISECOND, SECOND

_CLOCK_STEPS = tuple(milliseconds * MILLISECOND for milliseconds in (3000, 1000, 500, 250, 200, 100, 50, 25, 20))
_LEAST_GAPS, _LEAST_SUMMED = 5, 10
# Shares of the book's changes. A feed of every update sums a few orders too, but only those that come close together.
_OFTEN, _AT_TIMES = 0.1, 0.01
_APART = SECOND // 50


def are_snapshots(book: Book, times: np.ndarray) -> bool:
    """`times` are those of all quotes, with the ones that change nothing."""
    quotes = book.quotes
    bid_move, ask_move = np.diff(quotes.bid), np.diff(quotes.ask)
    both = ((bid_move != 0) | (np.diff(quotes.bid_size) != 0)) & ((ask_move != 0) | (np.diff(quotes.ask_size) != 0))
    summed = np.count_nonzero(both & (bid_move * ask_move <= 0) & ~(book.updates.starts | book.marks["bridged"])[1:])
    share = summed / len(both) if summed >= _LEAST_SUMMED else 0.0
    if share > _OFTEN or (share > _AT_TIMES and np.quantile(np.diff(times), 0.25) >= _APART):
        return True
    # A quiet book gives itself away by repeating itself, once a beat.
    return book.repeats >= _LEAST_SUMMED and bool(clock_step(times) and np.diff(times).all())


def clock_step(times: np.ndarray) -> int:
    """The beat to which a coarse or batched clock keeps, or 0."""
    gaps = np.diff(times[:: len(times) // 10**4 + 1])
    gaps = gaps[gaps > 0]
    for step in _CLOCK_STEPS if len(gaps) >= _LEAST_GAPS else ():
        if np.mean(np.abs(gaps - np.maximum(np.rint(gaps / step), 1) * step) <= step / 50) >= 0.95:
            return step
    return 0
