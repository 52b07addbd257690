"""What every vendor's reader hands on: quotes and trades in common units."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field
from datetime import datetime
from enum import Enum, IntEnum, auto
from typing import TYPE_CHECKING, Any, NamedTuple
from zoneinfo import ZoneInfo

import numpy as np

from lobenv.support.errors import InputError
from lobenv.support.units import SECOND

if TYPE_CHECKING:  # a live feed uses these types too, and needs no Polars
    import polars as pl

BUY, SELL, UNKNOWN = 1, -1, 0
IMPLIED = 2  # no aggressor came to this book, so the trade counts only as far as a queue decreases


class Status(IntEnum):
    """What the vendor says of a quote."""

    LIVE = 0
    SNAPSHOT = 1  # true, but no order led to it
    HALTED = 2
    SUSPECT = 3


class Link(Enum):
    """How closely a feed ties each trade to the decrease that it causes."""

    EXACT = auto()  # the trade and its decrease are one record
    STREAM = auto()  # the decrease should follow the trade, in one stream
    MERGED = auto()  # one stream, but merged from two feeds that keep no common order
    ROWS = auto()  # one table of quotes and trades, in the order of its rows
    LOOSE = auto()  # separate files


class RowKind(IntEnum):
    """What a table says that a row is."""

    UNNAMED = 0
    BID = 1
    ASK = 2
    QUOTE = 3
    TRADE = 4
    OTHER = 5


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

    def take(self, rows: np.ndarray | slice) -> "Quotes":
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


class MixedRows(NamedTuple):
    """The rows of a table that holds both quotes and trades, or one side at a time. An empty cell is NaN.

    The first fields are those of `Quotes`. `trade_mark` changes with each new trade, or is always 0.
    """

    time: np.ndarray
    bid: np.ndarray
    ask: np.ndarray
    bid_size: np.ndarray
    ask_size: np.ndarray
    status: np.ndarray
    bid_venue: np.ndarray
    ask_venue: np.ndarray
    kind: np.ndarray
    price: np.ndarray
    size: np.ndarray
    volume: np.ndarray
    side: np.ndarray
    trade_mark: np.ndarray

    @classmethod
    def of(cls, quotes: Quotes, **known: np.ndarray) -> "MixedRows":
        empty, zeros = np.full(len(quotes.time), np.nan), np.zeros(len(quotes.time), np.int8)
        return cls._make((*quotes, zeros, empty, empty, empty, zeros, zeros))._replace(**known)

    @property
    def quotes(self) -> Quotes:
        return Quotes._make(self[: len(Quotes._fields)])

    @property
    def has_trades(self) -> bool:
        return not np.isnan(self.price).all()

    def take(self, rows: np.ndarray | slice) -> "MixedRows":
        return MixedRows(*(column[rows] for column in self))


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
    since: datetime | None
    until: datetime | None
    max_gap: int
    sift_times: bool = True  # whether rows far from `hours`, `since` and `until` may be dropped as a file is read
    exchange_clock: bool = True  # whether a table with two clocks is read by the exchange's

    @property
    def has_dates(self) -> bool:
        return self.since is not None or self.until is not None

    def dates(self, timezone: str, margin: int = 0) -> tuple[int, int]:
        """`since` and `until` in nanoseconds since 1970, each moved outward by `margin`."""

        def instant(moment: datetime) -> int:
            moment = moment.replace(tzinfo=moment.tzinfo or ZoneInfo(timezone))
            return int(moment.replace(microsecond=0).timestamp()) * SECOND + 1000 * moment.microsecond

        limits = np.iinfo(np.int64)
        start = instant(self.since) - margin if self.since else limits.min
        return start, instant(self.until) + margin if self.until else limits.max


@dataclass
class Feed:
    """The quotes, the trades or both, of one instrument over one span of time.

    Each trade's `row` is known unless the `link` is loose. `venue` is the exchange of the quotes, and `trade_venues`
    that of each trade, where the data says. `consolidated` quotes are the best of several venues. With
    `units_known`, the vendor's specification has settled that the sizes are shares.

    `mixed` rows have yet to be separated into quotes and trades. Where they stand beside `trades`, the table can be
    read in either way, and the other files decide.
    """

    label: str
    instrument: str = ""
    quotes: Quotes | None = None
    trades: Trades | None = None
    link: Link = Link.LOOSE
    mixed: MixedRows | None = None
    trade_error: InputError | None = None  # of the trades in mixed rows, which a table of trades may make needless
    header: tuple[str, ...] = ()
    by_sides: bool = False  # the quotes came one side in a row
    two_clocks: bool = False  # the table has the exchange's time beside another
    contracts: tuple[float, float] = (0, 0)  # the vendor's numbers for the first row's contract, and the last's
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
    span: tuple[int, ...] = ()  # the first and the last time, before `since` and `until` were applied

    @property
    def time(self) -> np.ndarray:
        """The times of the mixed rows, or else of the quotes, or else of the trades."""
        rows = self.mixed or self.quotes or self.trades
        return rows.time if rows else np.zeros(0, np.int64)


def leave_out(count: int, marks: Mapping[str, np.ndarray], skipped: Counter[str]) -> np.ndarray:
    """Return which of `count` rows have no mark. Each of the others is added to `skipped` under its first mark."""
    kept = np.ones(count, bool)
    for reason, marked in marks.items():
        skipped[reason] += int(np.count_nonzero(kept & marked))
        kept &= ~marked
    return kept
