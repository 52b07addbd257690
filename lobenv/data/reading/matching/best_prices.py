"""Refuse quotes that are no book's best prices.

Exchanges stream the levels that changed, and a collector may save each message's first level under the names of a book.
That level is the best one only when the best one changed. Otherwise it lies somewhere behind, or has the size 0.
"""

import numpy as np

from lobenv.data.reading.feed import Quotes
from lobenv.support.errors import InputError

_MOST_ROWS, _FEWEST_SIGNS = 200_000, 20
_LEAP = 10  # times a narrow spread
# Shares of the rows. Binance's stream of changed levels has 21% and 7%.
_MOST_LEAPS, _MOST_REMOVALS = 0.04, 0.02


def check_best_prices(label: str, quotes: Quotes, in_hours: np.ndarray) -> None:
    rows = np.flatnonzero(in_hours)
    rows = rows[max(len(rows) - _MOST_ROWS, 0) // 2 :][:_MOST_ROWS]
    bid, ask, bid_size, ask_size = (column[rows] for column in quotes[1:5])
    spread = (ask - bid)[(bid_size > 0) & (ask_size > 0) & (ask > bid)]
    if len(spread) < _FEWEST_SIGNS:
        return
    leaps = removals = 0
    for price, size in ((bid, bid_size), (-ask, ask_size)):
        shown = price[size > 0]
        leaps += (np.minimum(shown[:-2], shown[2:]) - shown[1:-1] > _LEAP * np.quantile(spread, 0.1)).sum()
        removals += ((size[1:] == 0) & (size[:-1] > 0) & (price[1:] != 0) & (abs(np.diff(price)) > 0)).sum()
    signs = [
        f"in {count / len(rows):.0%} of the rows {sign}"
        for count, most, sign in (
            (leaps, _MOST_LEAPS, "a price leaps far from the other and straight back"),
            (removals, _MOST_REMOVALS, "a new price has the size 0, as a level that was removed does"),
        )
        if count >= max(most * len(rows), _FEWEST_SIGNS)
    ]
    if signs:
        raise InputError(
            f"{label} does not hold a book's best prices: {', and '.join(signs)}. It looks like a stream of changed "
            "levels, or depth updates. Give the best quotes, such as Binance's bookTicker, or snapshots of the book."
        )
