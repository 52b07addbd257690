"""What WRDS TAQ and Polygon mark on the trades of the US consolidated tape.

TAQ's letters are the tape's own sale conditions. Polygon numbers the same conditions, and the exchanges.
"""

from typing import NamedTuple

import numpy as np
import polars as pl

from lobenv.data.reading.cells import Cells


class Codes(NamedTuple):
    """Patterns for the cells of one vendor."""

    off_exchange: str  # FINRA's reporting facilities
    auction: str  # opening, reopening and closing prints, crosses, and official opens and closes
    off_book: str  # special settlement, or a price that was not set by the quotes of that moment


TAQ = Codes(r"^D$", r"[O56XMQ9]", r"[CNRWPHV47]")
POLYGON = Codes(r"^4(\.0)?$", r"\b(8|9|15|16|17|18|19|25|28|38)\b", r"\b(2|7|10|20|21|22|29|52|53)\b")
# 0 is a regular trade, and 1 a trade at its own time with corrected terms. The rest were cancelled, or record a change.
_STANDS = r"^(0*[01]?(\.0)?)$"


def codes_for(header: tuple[str, ...]) -> Codes | None:
    return POLYGON if "siptimestamp" in header else TAQ if "timem" in header or "symroot" in header else None


def venues(cells: Cells, codes: Codes | None) -> pl.Series:
    names = cells.words("venue")
    return names.replace("Q", "T") if codes is TAQ else names  # Nasdaq has a letter for each tape


def marked_trades(cells: Cells, codes: Codes) -> dict[str, np.ndarray]:
    """The trades that are not order flow, by reason."""
    patterns = {
        "off_exchange_trades": ("venue", codes.off_exchange),
        "cancelled_trades": ("correction", _STANDS),
        "auction_trades": ("condition", codes.auction),
        "off_book_trades": ("condition", codes.off_book),
    }
    return {
        reason: cells.words(name).str.contains(pattern).to_numpy() != (pattern == _STANDS)
        for reason, (name, pattern) in patterns.items()
        if name in cells
    }
