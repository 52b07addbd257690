"""What every vendor's reader hands on: quotes and trades in common units."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field
from enum import Enum, IntEnum, auto
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

if TYPE_CHECKING:  # a live feed uses these types too, and needs no Polars
    import polars as pl

BUY, SELL, UNKNOWN = 1, -1, 0
IMPLIED = 2  # no aggressor came to this book, so the trade counts only as far as a queue falls


class Status(IntEnum):
    """What the vendor says of a quote."""

    LIVE = 0
    SNAPSHOT = 1  # true, but no order led to it
    HALTED = 2
    SUSPECT = 3


class Link(Enum):
    """How closely a feed ties each trade to the fall that it causes."""

    EXACT = auto()  # the trade and its fall are one record
    STREAM = auto()  # the fall should follow the trade, in one stream
    MERGED = auto()  # one stream, but merged from two feeds that keep no common order
    LOOSE = auto()  # separate files


class Quotes(NamedTuple):
    """The top of the book after each update, in time order. An empty side has a NaN price or no size."""

    time: np.ndarray
    bid: np.ndarray
    ask: np.ndarray
    bid_size: np.ndarray
    ask_size: np.ndarray
    status: np.ndarray
    bid_venue: np.ndarray
    ask_venue: np.ndarray

    @classmethod
    def of_one_venue(cls, time: np.ndarray, *book: np.ndarray, status: np.ndarray | None = None) -> "Quotes":
        zeros = np.zeros(len(time), np.int8)
        return cls._make((time, *book, zeros if status is None else status, zeros, zeros))

    def take(self, rows: np.ndarray) -> "Quotes":
        return Quotes(*(column[rows] for column in self))


class Trades(NamedTuple):
    """Trades in time order.

    `side` is the aggressor's. `row` is the first quote that can show the trade. `span` is how long after `time` the
    trade may have gone on, as when one row sums several fills.
    """

    time: np.ndarray
    price: np.ndarray
    size: np.ndarray
    side: np.ndarray
    row: np.ndarray
    span: np.ndarray

    @classmethod
    def of(cls, time: np.ndarray, price: np.ndarray, size: np.ndarray, **known: np.ndarray) -> "Trades":
        zeros = np.zeros(len(time), np.int64)
        return cls(time, price, size, np.full(len(time), UNKNOWN, np.int8), zeros, zeros)._replace(**known)

    def take(self, rows: np.ndarray | slice) -> "Trades":
        return Trades(*(column[rows] for column in self))


@dataclass(frozen=True)
class Options:
    """The user's choices that bear on a single file. `alignment` has the fields of `Alignment` that were given."""

    columns: Mapping[str, str]
    instrument: str | None
    venue: str | None
    hours: str | None
    timezone: str | None
    time_unit: str | None
    signals: tuple[str, ...]
    alignment: Mapping[str, Any]
    sift_hours: bool = True  # whether rows far from `hours` may be dropped as a file is read


@dataclass
class Feed:
    """The quotes, the trades or both, of one instrument over one span of time.

    Each trade's `row` is known unless the `link` is loose. `venue` is the exchange of the quotes, and `trade_venues`
    that of each trade, where the data says. `consolidated` quotes are the best of several venues. With
    `units_known`, the vendor's specification has settled that the sizes are shares.
    """

    label: str
    instrument: str = ""
    quotes: Quotes | None = None
    trades: Trades | None = None
    link: Link = Link.LOOSE
    venue: str = ""
    trade_venues: "pl.Series | None" = None
    consolidated: bool = False
    units_known: bool = False
    tape_units: bool = False  # the quotes' sizes are as the US tape gave them on their date
    small_round_lot: bool = False  # the trades show that a round lot is not 100 shares
    timezone: str = "UTC"
    hours: str | None = None
    rows: int = 0
    skipped: Counter[str] = field(default_factory=Counter)
    signals: "dict[str, pl.DataFrame]" = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)


def leave_out(count: int, marks: Mapping[str, np.ndarray], skipped: Counter[str]) -> np.ndarray:
    """Return which of `count` rows have no mark. Each of the others is added to `skipped` under its first mark."""
    kept = np.ones(count, bool)
    for reason, marked in marks.items():
        skipped[reason] += int(np.count_nonzero(kept & marked))
        kept &= ~marked
    return kept
