"""Do the files belong together? One instrument, no span twice, and trades for every file of quotes."""

import warnings
from collections import Counter
from dataclasses import replace
from itertools import pairwise

import numpy as np

from lobenv.data.reading.feed import Feed, Trades, list_names
from lobenv.support.errors import InputError, ModelWarning

_PRICE_MARGIN = 0.02
# Where this many trades were due and none came, they are more likely missing than rare.
_MAX_DROUGHT = 100


def common_instrument(feeds: list[Feed]) -> str:
    named = [feed for feed in feeds if feed.instrument]
    for feed in named:
        if feed.instrument != named[0].instrument:
            raise InputError(
                f"{named[0].label} holds {named[0].instrument!r}, but {feed.label} holds {feed.instrument!r}. Give "
                f"one instrument's files, or choose with `instrument`: {list_names(f.instrument for f in named)}."
            )
    return named[0].instrument if named else ""


def pair_up(feeds: list[Feed], margin: int, skipped: Counter[str]) -> list[Feed]:
    """Return the feeds that have quotes, in time order, each with the trades within `margin` of its span."""
    quoted = _in_sequence([(feed, feed.quotes.time) for feed in feeds if feed.quotes])
    loose = [feed for feed in feeds if not feed.quotes]
    unpaired = [feed for feed in quoted if not feed.trades]
    if loose and not unpaired:
        raise InputError(f"{loose[0].label} holds trades only. Give its quotes file as well.")
    if unpaired and not loose:
        raise InputError(f"{unpaired[0].label} holds quotes only. Give its trades file as well.")
    if not loose:
        return quoted

    ordered = _in_sequence([(feed, feed.trades.time) for feed in loose if feed.trades and len(feed.trades.time)])
    parts = [feed.trades for feed in ordered or loose if feed.trades]
    trades = Trades._make(np.concatenate(columns) for columns in zip(*parts, strict=True))
    labels = ", ".join(feed.label for feed in loose[:3]) + (", ..." if len(loose) > 3 else "")
    paired, taken, end = [], 0, 0
    for feed in quoted:
        if feed.quotes and not feed.trades:
            first, last = feed.quotes.time[[0, -1]]
            start = max(end, int(np.searchsorted(trades.time, first - margin)))
            end = int(np.searchsorted(trades.time, last + margin, side="right"))
            if start >= end:
                raise InputError(
                    f"{feed.label} runs from {_show(first)} to {_show(last)}, and {labels} has no trade on an "
                    "exchange in that time. Give the trades of the same day."
                )
            own = trades.take(slice(start, end))
            _check_prices(feed.label, feed.quotes.bid, feed.quotes.ask, labels, float(np.median(own.price)))
            _check_coverage(feed.label, feed.quotes.time, labels, own.time)
            feed = replace(feed, trades=own)
            taken += end - start
        paired.append(feed)
    skipped["trades_without_quotes"] += len(trades.time) - taken
    return paired


def _in_sequence(spans: list[tuple[Feed, np.ndarray]]) -> list[Feed]:
    spans = sorted(spans, key=lambda span: (span[1][0], span[1][-1]))
    for (earlier, before), (later, after) in pairwise(spans):
        # Vendors split days by the time of arrival, so that exchange times can overlap a little at the seam.
        overlap = before[-1] - after[0]
        if overlap >= 0 and overlap >= min(10**9, before[-1] - before[0], after[-1] - after[0]):
            raise InputError(
                f"{earlier.label} and {later.label} both cover {_show(after[0])}, so the same data would count "
                "twice. Give only one of them."
            )
    return [feed for feed, _ in spans]


def _check_prices(quotes_label: str, bid: np.ndarray, ask: np.ndarray, trades_label: str, price: float) -> None:
    low, high = np.fmin.reduce(bid), np.fmax.reduce(ask)
    margin = _PRICE_MARGIN * abs(price)
    if price < low - margin or price > high + margin:
        raise InputError(
            f"The trades of {trades_label} are near {price:g}, but the quotes of {quotes_label} are between {low:g} "
            f"and {high:g}. Give files of one instrument, in the same units."
        )


def _check_coverage(quotes_label: str, quotes: np.ndarray, trades_label: str, trades: np.ndarray) -> None:
    """Warn of a trades file that was cut between two rows, which nothing in the file itself shows."""
    start, end = np.searchsorted(quotes, trades[[0, -1]])
    uncovered = len(quotes) - (end - start)
    if len(trades) > 10 and uncovered > max(len(quotes) / 10, _MAX_DROUGHT * (end - start) / len(trades)):
        warnings.warn(
            f"The trades of {trades_label} run from {_show(trades[0])} to {_show(trades[-1])}, which leaves out "
            f"{uncovered / len(quotes):.0%} of {quotes_label}. Every fall in a queue counts as a cancellation there. "
            "Check that the trades are whole, or keep `hours` within them.",
            ModelWarning,
            stacklevel=4,
        )


def _show(time: int) -> str:
    return f"{np.datetime64(int(time), 'ns').astype('datetime64[s]')}Z"
