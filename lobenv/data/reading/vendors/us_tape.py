"""The US consolidated tape, as WRDS TAQ and Polygon deliver it: what its codes mark, and the units of its quotes.

TAQ's letters are the tape's own conditions. Polygon numbers the same conditions, and the exchanges.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from lobenv.data.reading.cells import Cells
from lobenv.data.reading.feed import Feed, Status
from lobenv.data.reading.times import DAY
from lobenv.support.units import SECOND


class Codes(NamedTuple):
    """Patterns for the cells of one vendor."""

    off_exchange: str  # FINRA's reporting facilities
    auction: str  # opening, reopening and closing prints, crosses, and official opens and closes
    off_book: str  # special settlement, a late report, or a price that was not set by the quotes of that moment
    odd_lot: str
    stands: str = r"^0*[01]?(\.0)?$"  # a regular trade, or one at its own time with corrected terms
    not_firm: str = r"^[^ABHORWY]$"  # a quote that cannot be traded with at once, as in a halt


TAQ = Codes(r"^D$", r"[O56XMQ9]", r"[BCNRWPHVUZ47]", "I")
MONTHLY_TAQ = TAQ._replace(stands=r"^0*[012]?(\.0)?$", not_firm=r"^(4|7|9|11|13|14|15|19|20|27|28)(\.0)?$")
POLYGON = Codes(
    r"^4(\.0)?$", r"\b(8|9|15|16|17|18|19|25|28|38)\b", r"\b(2|4|7|10|13|20|21|22|29|32|33|52|53)\b", r"\b37\b"
)
INCOMPLETE = (
    "this is TAQ's nbbom, which lacks every update at which one exchange alone has both the best bid and the best ask. "
    "Download complete_nbbo instead."
)

_ROUND_LOT = 100
_MIDNIGHT = 5 * 3600 * SECOND  # New York's in winter, after that of UTC
_FIRST_DAY_IN_SHARES = np.datetime64("2025-11-03").astype(np.int64)


def codes_for(header: tuple[str, ...]) -> Codes | None:
    names = set(header)
    if "siptimestamp" in names:
        return POLYGON
    if names & {"timem", "symroot"}:
        return TAQ
    monthly = names & {"ofrsiz", "g127"} or (
        {"price", "size"} <= names and ("corr" in names or {"cond", "ex"} <= names)
    )
    return MONTHLY_TAQ if monthly and {"date", "time"} <= names else None


def venue_name(name: str | None, codes: Codes | None) -> str | None:
    return "T" if name == "Q" and codes in (TAQ, MONTHLY_TAQ) else name  # Nasdaq has a letter for each tape


def venues(cells: Cells, codes: Codes | None) -> pl.Series:
    return cells.words("venue").replace("Q", venue_name("Q", codes))


def marked_trades(cells: Cells, codes: Codes) -> dict[str, np.ndarray]:
    """The trades that are not order flow, by reason."""
    patterns = {
        "off_exchange_trades": ("venue", codes.off_exchange),
        "cancelled_trades": ("correction", codes.stands),
        "auction_trades": ("condition", codes.auction),
        "off_book_trades": ("condition", codes.off_book),
    }
    return {
        reason: cells.words(name).str.contains(pattern).to_numpy() != (pattern == codes.stands)
        for reason, (name, pattern) in patterns.items()
        if name in cells
    }


def quote_status(cells: Cells, codes: Codes) -> np.ndarray:
    not_firm = cells.words("quote_condition").str.contains(codes.not_firm).to_numpy()
    return np.where(not_firm, Status.SUSPECT, Status.LIVE).astype(np.int8)


def has_small_round_lot(cells: Cells, codes: Codes) -> bool:
    """A few dear stocks had round lots of 10 shares or 1. Their trades are small, and yet not marked as odd lots."""
    size = cells.sizes("size")
    if "condition" in cells and (cells.words("condition").str.contains(codes.odd_lot).to_numpy() & (size >= 10)).any():
        return False
    return bool(np.mean(size >= _ROUND_LOT) < 0.1)


def put_in_shares(feeds: list[Feed], alignment: Mapping[str, Any]) -> None:
    """The tape's quotes were in round lots until 3 November 2025, and have been in shares since."""
    factor = alignment.get("quote_size_factor")
    small_lot = any(feed.small_round_lot for feed in feeds)
    for feed in feeds:
        if not feed.quotes or not feed.tape_units:
            continue
        quotes, days = feed.quotes, (feed.quotes.time - _MIDNIGHT) // DAY
        earlier = days < _FIRST_DAY_IN_SHARES
        if factor == _ROUND_LOT and not earlier.all():
            feed.notes.append("US quotes are in shares from 3 November 2025 on. Leave out quote_size_factor=100.")
        if factor is not None or alignment.get("trade_size_factor", 1) != 1 or (small_lot and earlier.any()):
            continue
        # A day that its vendor or its user has converted shows it: sizes in lots are seldom whole hundreds.
        votes = sum((size > 0) * np.where(size % _ROUND_LOT, 1, -1) for size in (quotes.bid_size, quotes.ask_size))
        lot = np.where(earlier & (np.bincount(days - days[0], votes) > 0)[days - days[0]], _ROUND_LOT, 1)
        feed.quotes = quotes._replace(bid_size=quotes.bid_size * lot, ask_size=quotes.ask_size * lot)
        feed.units_known = True
