"""Which column holds which field: by the user's names, by the usual names, or by the shape of a headerless row."""

import difflib
import re
from collections.abc import Iterable, Mapping
from dataclasses import replace
from itertools import product
from typing import NoReturn

from lobenv.data.reading.choosing import ticker
from lobenv.data.reading.feed import Options, RowKind
from lobenv.data.reading.raw_table import RawTable, is_number_like, plain_name
from lobenv.support.errors import InputError

# Each field's usual names, best first. Case, spaces and punctuation do not count.
_NAMES = {
    "time": "timestamp transaction_time transact_time time datetime sip_timestamp time_m",
    "date": "date",
    "milliseconds": "",
    "bid": "bid_price best_bid_price best_bid bid bids[0].price",
    "ask": "ask_price best_ask_price best_ask ask ofr asks[0].price",
    "bid_size": "bid_amount best_bid_qty best_bidsizeshares best_bidsiz bid_size bid_qty bidsiz bids[0].amount",
    "ask_size": "ask_amount best_ask_qty best_asksizeshares best_asksiz ask_size ask_qty asksiz ofrsiz asks[0].amount",
    "sequence": "update_id sequence_number",
    "kind": "",
    "level": "",
    "trade_time": "",
    "price": "price",
    "size": "amount qty quantity size",
    "volume": "",
    "side": "side",
    "buyer_is_maker": "is_buyer_maker",
    "trade_id": "trade_id agg_trade_id id tr_id",
    "instrument": "symbol instrument ticker sym_root",
    "venue": "exchange venue ex",
}
# Brokers', databases' and collectors' names. They count where a table has none of the above.
_RARER_NAMES = {
    "time": "ts update_time trade_time quote_time tick_time data_time md_time event_time ts_event time_stamp "
    "timestamp_ms timestamp_us timestamp_ns time_ms time_msc ts_ms ts_us ts_ns epoch unix_time time_utc datetime_utc "
    "timestamp_utc created_at dt times local_timestamp local_time recv_time receive_time received_at receipt_timestamp "
    "ts_recv 时间 時間 時刻 日時 成交时间 最后修改时间",
    "date": "trading_day action_day trade_date trading_date md_date dates day 日期 日付 交易日 自然日",
    "milliseconds": "update_millisec millisec milliseconds millis 最后修改毫秒",
    "kind": "type kind event_type event tick_type msg_type message_type record_type row_type update_type data_type",
    "level": "level depth_level book_level",
    "price": "trade_price last_price last_px last last_trade_price last_traded_price trade_px trd_px ltp px prc "
    "exec_price deal_price 成交价 成交價 成交价格 最新价 最新價 价格 現在値 約定値 約定価格",
    "size": "trade_size trade_qty trade_quantity trade_volume last_size last_qty last_quantity last_volume last_sz "
    "last_trade_size last_traded_quantity ltq sz shares 现量 现手 單量 数量 約定数量",
    "volume": "total_volume total_volume_trade cum_volume cumulative_volume acc_volume cum_qty cum_vol total_vol "
    "total_qty day_volume volume_traded volume vol 总量 總量 累计成交量 成交量 成交数量 出来高 売買高",
    "instrument": "sym instrument_id inst_id security_id security secid code stock_code sec_code ts_code wind_code "
    "ric contract product_id pair coin order_book_id isin 代码 代碼 证券代码 股票代码 合约代码 銘柄コード",
}
# A collector's file often has the exchange's time beside its own. Only the exchange's ties a trade to its quote.
_EXCHANGE_TIMES = "exchange_timestamp exchange_time exchange_ts exch_timestamp exch_time exch_ts time_exchange"
# Fields that only some vendors have, under their own names.
_VENDOR_NAMES = {
    "nanoseconds": "time_m_nano",
    "suffix": "sym_suffix",
    "bid_venue": "bid_exchange best_bidex",
    "ask_venue": "ask_exchange best_askex",
    "first_fill": "first_trade_id",
    "last_fill": "last_trade_id",
    "condition": "conditions tr_scond cond",
    "correction": "correction tr_corr corr",
    "quote_condition": "qu_cond mode",
}

# A column of the book is named by a side, a word for the price or the size, and perhaps the number of its level.
_SIDE_WORDS = {"bid": "bid bids buy b 买 買 申买 買気配", "ask": "ask asks offer ofr sell a s 卖 賣 申卖 売 売気配"}
_PRICE_WORDS = "price prices px prc p 价 價 値"
_SIZE_WORDS = "size sizes siz sz qty quantity volume vol amount amt shares orderqty v q s 量 数量"
_LEVEL = re.compile(r"(?:^l|level|lvl)?(\d+)")

_KIND_WORDS = {
    RowKind.BID: "bid b bids best_bid bid_best",
    RowKind.ASK: "ask a asks offer best_ask ask_best best_offer",
    RowKind.QUOTE: "quote quotes q bbo nbbo book book_ticker orderbook depth snapshot l1 bid_ask",
    RowKind.TRADE: "trade trades t last agg_trade match fill execution deal transaction print",
}
_KINDS = {plain_name(word): kind for kind, words in _KIND_WORDS.items() for word in words.split()}

BOOK_FIELDS = ("bid", "ask", "bid_size", "ask_size")
_SHARED_OPTIONAL = ("date", "milliseconds", "nanoseconds", "instrument", "suffix", "venue")
_QUOTE_OPTIONAL = ("sequence", "bid_venue", "ask_venue", "quote_condition")
_TRADE_OPTIONAL = ("side", "buyer_is_maker", "trade_id", "first_fill", "last_fill", "condition", "correction")
_TRADES_IN_ROWS = ("price", "size", "volume", "kind", "side", "buyer_is_maker", "trade_id", "trade_time")
_MOST_COLUMNS_SHOWN = 80

# Files with no header, by the kind of each cell: a number, one long enough for a time, a word or a boolean.
_LAYOUTS = {
    "wwtt[nt]{4}": "exchange symbol timestamp local_timestamp ask_amount ask_price bid_price bid_amount",
    "wwtt([nt]{20})+": "exchange symbol timestamp local_timestamp ask_price ask_amount bid_price bid_amount",
    "wwtt.w[nt]{2}": "exchange symbol timestamp local_timestamp id side price amount",
    "[nt]{5}tt": "update_id best_bid_price best_bid_qty best_ask_price best_ask_qty transaction_time event_time",
    "[nt]{4}tbb?": "id price qty quote_qty time is_buyer_maker",
    "[nt]{5}tbb?": "agg_trade_id price quantity first_trade_id last_trade_id transact_time is_buyer_maker",
}


def _book_stems() -> dict[str, str]:
    """The field of each name of a column of the book, without its level."""
    stems = {}
    for side, words in _SIDE_WORDS.items():
        for field, endings in ((side, ["", *_PRICE_WORDS.split()]), (f"{side}_size", _SIZE_WORDS.split())):
            for best, word, ending in product(("", "best"), words.split(), endings):
                stems[best + word + ending] = field
                if len(word) > 2 and len(ending) > 1:  # as in price_bid
                    stems[ending + word] = field
    return stems


_BOOK_STEMS = _book_stems()
#: The names by which a header is told from the rows around it.
KNOWN_NAMES = frozenset(
    {plain_name(name) for names in (*_NAMES.values(), *_RARER_NAMES.values()) for name in names.split()}
    | {stem + level for stem in _BOOK_STEMS if len(stem) > 1 for level in ("", "0", "1", "一")}
    | {stem[:-1] + level + stem[-1] for stem in _BOOK_STEMS if not stem.isascii() for level in "1一"}
)


def kind_of(word: str) -> RowKind:
    """What a row is, by the word in its column of kinds."""
    return _KINDS.get(plain_name(word), RowKind.OTHER)


def check_columns(columns: Mapping[str, str] | None) -> dict[str, str]:
    """Validate the user's map from our fields to the names in their files."""
    if columns is None:
        return {}
    if not isinstance(columns, Mapping) or not all(isinstance(name, str) for name in (*columns, *columns.values())):
        raise InputError(f"columns is {columns!r:.80}. Map fields to your names, as in {{'bid': 'BidPx'}}.")
    for field in columns:
        if field not in _NAMES:
            close = difflib.get_close_matches(field, _NAMES, n=1)
            fix = f"Did you mean {close[0]!r}?" if close else f"Use {', '.join(_NAMES)}."
            raise InputError(f"`columns` has the key {field!r}, which is not a field. {fix}")
    return dict(columns)


def find_columns(table: RawTable, options: Options) -> dict[str, int]:
    """The position of each field that the table has. A table that lacks one that it needs is refused."""
    table = replace(table, header=table.header or _vendor_header(table))
    header, found = table.header, _recognise(table, options)
    is_quotes = any(field in found for field in BOOK_FIELDS)
    if not is_quotes and "trade_time" in found:
        found["time"] = found.pop("trade_time")
    if "time" not in found and "date" in found:
        found["time"] = found.pop("date")
    if is_quotes and "timem" in header and "bestbid" in header:
        found.pop("venue", None)  # beside the national best, TAQ names the venue whose quote changed it
    if "issnapshot" in header:
        raise InputError(f"{table.label} holds changes to the whole book. Download Tardis's quotes and trades.")
    if {"open", "high", "low", "close"} <= set(header) and not (is_quotes or table.signals or "price" in found):
        raise InputError(f"{table.label} holds bars, which are not supported. Give every quote and every trade.")

    size = "volume" if "volume" in found and "size" not in found else "size"
    has_trades = "price" in found and size in found
    required: tuple[str, ...]
    optional: tuple[str, ...]
    if is_quotes:
        required, optional = ("time", *BOOK_FIELDS), _QUOTE_OPTIONAL
    elif table.signals and not has_trades:
        required, optional = ("time",), ()
    else:
        required, optional = ("time", "price", size), (*_TRADE_OPTIONAL, "volume", "kind", "level")
    asked = [field for field in optional if field in options.columns and field not in ("volume", "kind", "level")]
    if missing := [field for field in (*required, *asked) if field not in found]:
        _refuse(table, options, found, missing)
    if is_quotes and has_trades:
        optional += _TRADES_IN_ROWS
    return {field: found[field] for field in (*required, *optional, *_SHARED_OPTIONAL) if field in found}


def has_two_clocks(table: RawTable) -> bool:
    """Say whether the exchange's time stands beside another."""
    exchange, others = (_EXCHANGE_TIMES, f"{_NAMES['time']} {_RARER_NAMES['time']}")
    return all(any(plain_name(name) in table.header for name in names.split()) for names in (exchange, others))


def _recognise(table: RawTable, options: Options) -> dict[str, int]:
    given = options.columns
    found = {field: at for field, name in given.items() if (at := table.position(name)) is not None}

    def look_for(field: str, positions: Iterable[int | None]) -> None:
        if field not in given and field not in found:
            free = (at for at in positions if at is not None and at not in found.values())
            if (position := next(free, None)) is not None:
                found[field] = position

    if options.exchange_clock:
        look_for("time", map(table.position, _EXCHANGE_TIMES.split()))
    for field, names in (_NAMES | _VENDOR_NAMES).items():
        look_for(field, map(table.position, names.split()))
    is_trades = {"price", "size"} <= found.keys() and not found.keys() & set(BOOK_FIELDS)
    book = _best_level(table.header)
    # Beside a trade's price and size, a name such as buy_volume is no sign of a book.
    if len(book) == len(BOOK_FIELDS) or (not is_trades and (len(book) > 2 or found.keys() & set(BOOK_FIELDS))):
        for field, position in book.items():
            look_for(field, [position])
    elif {"bid", "ask"} <= book.keys() and not is_trades:
        look_for("bid", [book["bid"]])
        look_for("ask", [book["ask"]])
    signals = () if found.keys() & set(BOOK_FIELDS) else table.signals.values()
    for field, names in _RARER_NAMES.items():
        spelled = (name for name in map(plain_name, names.split()) if name in table.header)
        look_for(field, (at for at in map(table.header.index, spelled) if at not in signals))
    look_for("time", map(table.position, _EXCHANGE_TIMES.split()))

    # Under any other name, the first rows may still show the column of kinds, or that of the chosen instrument.
    values = [set(column) - {""} for column in zip(*table.sample, strict=False)][: len(table.header)]
    worded = {at: cells for at, cells in enumerate(values) if not any(map(is_number_like, cells))}
    kinds = [at for at, cells in worded.items() if {RowKind.BID, RowKind.ASK} <= _spelled_out(cells)]
    if kinds and "kind" not in given and found.get("kind") not in kinds:
        found.pop("kind", None)
        look_for("kind", kinds)
    if options.instrument and not is_number_like(options.instrument):
        look_for("instrument", (at for at, cells in worded.items() if options.instrument in map(ticker, cells)))
    return found


def _spelled_out(words: Iterable[str]) -> set[RowKind]:
    """A single letter may as well be an exchange's, or a condition."""
    return {kind_of(word) for word in words if len(word) > 1}


def _best_level(header: tuple[str, ...]) -> dict[str, int]:
    """The columns of the book's best level, which has no number, or the number 0, or else 1."""
    levels: dict[int, dict[str, int]] = {-1: {}, 0: {}, 1: {}}
    for position, name in enumerate(header):
        name = name.replace("一", "1")
        numbers, stem = _LEVEL.findall(name), _LEVEL.sub("", name)
        level = int(numbers[0]) if numbers else -1
        if stem in _BOOK_STEMS and len(numbers) <= 1 and level in levels and (numbers or len(stem) > 1):
            levels[level].setdefault(_BOOK_STEMS[stem], position)
    numbered = levels[0] or levels[1]
    return numbered if len(numbered) > len(levels[-1]) else numbered | levels[-1]


def _refuse(table: RawTable, options: Options, found: Mapping[str, int], missing: list[str]) -> NoReturn:
    spelled = table.spelled or table.header
    lacking = ", ".join(missing)
    if {"price", "size"} <= set(missing):
        lacking = "the bid and ask of quotes or the price and size of trades"
        missing = [field for field in ("time", *BOOK_FIELDS) if field not in found]
    if options.signals and not table.signals and not found.keys() & set(BOOK_FIELDS):
        lacking += f", nor for the signal {' or '.join(map(repr, options.signals))}"
    known = ", ".join(f"{field} in {spelled[at]!r}" for field, at in found.items() if field in _NAMES)
    absent = [f"{options.columns[field]!r} is not among them. " for field in missing if field in options.columns]
    example = ", ".join(f"{field!r}: 'NAME'" for field in missing)
    raise InputError(
        f"{table.label} has no column for {lacking}. Recognised: {known or 'none'}. Its columns are "
        f"{list_columns(spelled)}. {''.join(absent)}Name what is missing with `columns={{{example}}}`. Quotes need "
        "time, bid, ask, bid_size and ask_size, and trades time, price and size. Name a column of forecasts with "
        "`signals`. For any other layout, see 'Any other layout' in the manual's page on market data."
    )


def list_columns(names: Iterable[str]) -> str:
    """The names as a file spells them. Of a long run of numbered ones, the first two stand for the rest."""
    families: dict[str, list[str]] = {}
    for name in dict.fromkeys(filter(None, names)):
        families.setdefault(re.sub(r"\d+", "0", name), []).append(f"{name:.60}")
    shown = [", ".join(run if len(run) <= 3 else [*run[:2], f"... {run[-1]}"]) for run in families.values()]
    more = f" and {len(shown) - _MOST_COLUMNS_SHOWN} more" if len(shown) > _MOST_COLUMNS_SHOWN else ""
    text = ", ".join(shown[:_MOST_COLUMNS_SHOWN]) + more
    if "\ufffd" in text:
        text += " (the file's encoding is not UTF-8, and may be GBK, Big5 or Shift-JIS: save it as UTF-8)"
    return text


def _vendor_header(table: RawTable) -> tuple[str, ...]:
    def kind(cell: str) -> str:
        if not cell or is_number_like(cell):
            return "t" if sum(map(str.isdigit, cell)) >= 10 or "e+" in cell.lower() else "n"
        return "b" if cell.lower() in ("true", "false") else "w"

    kinds = "".join(map(kind, table.first))
    for pattern, names in _LAYOUTS.items():
        if re.fullmatch(pattern, kinds):
            return tuple(map(plain_name, names.split()))
    raise InputError(
        f"{table.label}, row {table.first_line}: there is no header, and {','.join(table.first)!r:.100} is in no known "
        "vendor's layout. Add a header that names the columns, or correct the row."
    )
