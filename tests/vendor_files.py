"""Write a synthetic stream of book events in each vendor's layout.

A stream is a data frame with the event table's columns `time`, `bid`, `ask`, `bid_size`, `ask_size`, `bid_traded` and
`ask_traded`. Its first row is the starting book, and every later row changes one side. It lies within one New York day.
Prices are multiples of 0.0001 and sizes are whole. Binance and Lean keep milliseconds, and Tardis microseconds.

An emptied queue is written as the vendors show it: one row in which its price gives way, and then one row for each side
that takes a new price or size. Each writer takes the stream, a folder and a symbol, and returns its files.
"""

import datetime
import itertools
import random
import zipfile
from pathlib import Path
from types import SimpleNamespace
from zoneinfo import ZoneInfo

import databento_dbn
import numpy as np
import polars as pl
from polars import col, lit, when

from lobenv.data import Events

NEW_YORK = ZoneInfo("America/New_York")
OPEN = int(datetime.datetime(2024, 3, 5, 9, 30, tzinfo=NEW_YORK).timestamp()) * 10**9
COLUMNS = ["time", "bid", "ask", "bid_size", "ask_size", "bid_traded", "ask_traded"]


def stream_of(rows, start=OPEN):
    """Make a stream from rows of (milliseconds, bid, ask, bid size, ask size, bid traded, ask traded)."""
    schema = dict.fromkeys(COLUMNS, pl.Float64) | {"time": pl.Int64}
    return pl.DataFrame(rows, schema=schema, orient="row").with_columns(col("time") * 10**6 + start)


def random_stream(events=200, seed=0, start=OPEN):
    """Make a stream with orders of every kind, emptied queues and price moves, at distinct milliseconds."""
    rng = np.random.default_rng(seed)
    clock, cents, sizes = 0, [2500, 2501], [300, 400]
    rows = [(clock, 25.0, 25.01, *sizes, 0, 0)]
    for _ in range(events):
        clock += int(rng.integers(1, 200))
        side, size, traded = int(rng.integers(2)), 100 * int(rng.integers(1, 4)), [0, 0]
        away = 1 if side else -1
        if cents[1] - cents[0] > 1:
            cents[side], sizes[side] = cents[side] - away, size
        elif rng.random() < 0.45:
            sizes[side] += size
        else:
            traded[side] = min(size, sizes[side]) * int(rng.integers(2))
            sizes[side] -= size
            if sizes[side] <= 0:
                cents[side], sizes[side] = cents[side] + away, 500
        rows.append((clock, cents[0] / 100, cents[1] / 100, *sizes, *traded))
    return stream_of(rows, start)


def simulated_stream(market, seconds, seed=0):
    """Make a stream from a config's market, with none of the package's rules. Orders keep to distinct milliseconds."""
    rng, cap, lot = random.Random(seed), market.max_queue, market.lot_size
    tables = {kind: market.rates(kind) for kind in ("limit", "cancel", "market")}
    orders = [(side, kind, size + 1) for side in (0, 1) for kind in tables for size in range(tables[kind].shape[2])]
    running_rates, laws = {}, {}
    for book in itertools.product(range(1, cap + 1), repeat=2):
        rates = (tables[kind][book[side] - 1, book[1 - side] - 1, size - 1] for side, kind, size in orders)
        running_rates[book] = list(itertools.accumulate(map(float, rates)))
        laws[book] = [
            row for row in market.regeneration if _holds(row.when_emptied, book[0]) and _holds(row.when_other, book[1])
        ]
    clock, ticks, lots, rows = 0.0, [10_000, 10_000 + market.spread], [cap // 2, cap // 2], []

    def write(side=0, traded=0):
        prices = (round(tick * market.tick_size, 4) for tick in ticks)
        rows.append((int(clock), *prices, lots[0] * lot, lots[1] * lot, traded * lot * (1 - side), traded * lot * side))

    write()
    while clock < 1000 * seconds:
        running = running_rates[tuple(lots)]
        clock = max(clock + 1000 * rng.expovariate(running[-1]), int(clock) + 1)
        side, kind, size = rng.choices(orders, cum_weights=running)[0]
        traded, away = min(size, lots[side]) * (kind == "market"), 1 if side else -1
        if kind == "limit" and lots[side] + size > cap:
            continue
        if kind == "limit" or size < lots[side]:
            lots[side] += size if kind == "limit" else -size
            write(side, traded)
            continue
        law = laws[lots[side], lots[1 - side]]
        row = rng.choices(law, [row.weight for row in law])[0]
        ticks[side], lots[side] = ticks[side] + away * max(row.move, 1), row.emptied
        write(side, traded)
        if row.move:
            ticks[1 - side], lots[1 - side] = ticks[1 - side] + away * row.move, row.other
        else:
            ticks[side] -= away
        write()
    return stream_of(rows)


def events_of(stream):
    """A stream as `read_events` would give it. Columns that it has already are kept."""
    defaults = {"segment": lit(0, pl.Int32)} | dict.fromkeys(("bridged", "bid_switched", "ask_switched"), lit(False))
    table = stream.with_columns(**{name: value for name, value in defaults.items() if name not in stream.columns})
    return Events(table, "TEST", (), table.height, {}, "UTC")


def write_lobster(stream, folder, symbol="TEST", levels=1):
    day, midnight = _day(stream)
    orders, clock = _orders(stream), col("time") - midnight
    messages = orders.select(
        time=pl.format("{}.{}", clock // 10**9, (clock % 10**9).cast(pl.String).str.zfill(9)),
        type=when(col("traded") > 0).then(4).when("adds").then(1).otherwise(3),
        order=pl.int_range(pl.len()) + 1,
        size=col("size").cast(pl.Int64),
        price=_units("price"),
        direction=when("at_bid").then(1).otherwise(-1),
    )
    book = orders.select(
        column.alias(f"{level} {index}")
        for level in range(levels)
        for index, column in enumerate(
            (_units("ask") + 100 * level, _whole("ask_size"), _units("bid") - 100 * level, _whole("bid_size"))
        )
    )
    stem = f"{symbol}_{day}_34200000_57600000"
    return [
        _write(messages, folder, f"{stem}_message_{levels}.csv", header=False),
        _write(book, folder, f"{stem}_orderbook_{levels}.csv", header=False),
    ]


def write_databento(stream, folder, symbol="TEST", pretty=False, levels=1):
    frame = _databento_records(stream, levels).with_columns(symbol=lit(symbol))
    if pretty:
        frame = frame.with_columns(
            col("ts_recv", "ts_event").cast(pl.Datetime("ns")).dt.to_string("%Y-%m-%dT%H:%M:%S%.9fZ"),
            col("^price|.*_px_.*$").map_batches(lambda raw: pl.Series(raw.to_numpy() / 1e9), pl.Float64),
        )
    return [_write(frame, folder, f"{symbol}_{_day(stream)[0]}.mbp-{levels}.csv")]


def write_dbn(stream, folder, symbol="TEST", levels=1):
    """Encode through the vendor's library, a record at a time: for short streams only."""
    day, one_day = _day(stream)[0], datetime.timedelta(1)
    interval = SimpleNamespace(start_date=day, end_date=day + 2 * one_day, symbol="7")
    metadata = databento_dbn.Metadata(
        dataset="XNAS.ITCH",
        start=stream["time"][0],
        stype_in=databento_dbn.SType.RAW_SYMBOL,
        stype_out=databento_dbn.SType.INSTRUMENT_ID,
        schema=databento_dbn.Schema(f"mbp-{levels}"),
        symbols=[symbol],
        mappings=[SimpleNamespace(raw_symbol=symbol, intervals=[interval])],
    )
    plain = ("publisher_id", "instrument_id", "ts_event", "ts_recv", "price", "size", "depth", "flags")
    message = databento_dbn.MBP1Msg if levels == 1 else databento_dbn.MBP10Msg

    def level(row, depth):
        return databento_dbn.BidAskPair(**{name[:-3]: row[name] for name in row if name.endswith(f"_{depth:02}")})

    records = [
        message(
            **{name: row[name] for name in plain},
            action=databento_dbn.Action(row["action"]),
            side=databento_dbn.Side(row["side"]),
            levels=level(row, 0) if levels == 1 else [level(row, depth) for depth in range(levels)],
        )
        for row in _databento_records(stream, levels).iter_rows(named=True)
    ]
    path = _path(folder, f"{symbol}_{day}.mbp-{levels}.dbn")
    path.write_bytes(b"".join(map(bytes, [metadata, *records])))
    return [path]


def write_lean(stream, folder, symbol="TEST", zipped=True):
    day, midnight = _day(stream)
    clock, zero = (col("time") - midnight) // 10**6, lit(0, pl.Int64)
    tail = {"exchange": lit("N"), "condition": lit(1), "suspicious": lit(0)}
    bids = stream.select(clock, _units("bid"), _whole("bid_size"), ask=zero, ask_size=zero, **tail)
    asks = stream.select(clock, zero.alias("bid"), zero.alias("bid_size"), _units("ask"), _whole("ask_size"), **tail)
    trades = _trades(stream).select(clock, _units("price"), _whole("traded"), **tail)
    paths = []
    for kind, frame in (("Quote", _interleave(bids.with_row_index(), asks.with_row_index())), ("Trade", trades)):
        name = f"{day:%Y%m%d}_{symbol.lower()}_{kind}_Tick.csv"
        if zipped:
            paths.append(_path(folder, f"{day:%Y%m%d}_{kind.lower()}.zip"))
            with zipfile.ZipFile(paths[-1], "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
                archive.writestr(name, frame.write_csv(include_header=False))
        else:
            paths.append(_write(frame, folder, name, header=False))
    return paths


def write_tardis(stream, folder, symbol="TEST"):
    clock = col("time") // 1000
    head = {"exchange": lit("venue"), "symbol": lit(symbol), "timestamp": clock, "local_timestamp": clock + 900}
    quotes = stream.select(**head, ask_amount="ask_size", ask_price="ask", bid_price="bid", bid_amount="bid_size")
    side = when("at_bid").then(lit("sell")).otherwise(lit("buy"))
    trades = _trades(stream).select(**head, id=pl.int_range(pl.len()), side=side, price="price", amount="traded")
    day = _day(stream)[0]
    return [_write(quotes, folder, f"quotes_{day}_{symbol}.csv"), _write(trades, folder, f"trades_{day}_{symbol}.csv")]


def write_binance(stream, folder, symbol="TEST"):
    clock, number, day = col("time") // 10**6, pl.int_range(pl.len()) + 1000, _day(stream)[0]
    book = {"best_bid_price": "bid", "best_bid_qty": "bid_size", "best_ask_price": "ask", "best_ask_qty": "ask_size"}
    quotes = stream.select(update_id=number, **book, transaction_time=clock, event_time=clock + 40)
    trades = _trades(stream).select(
        id=number, price="price", qty="traded", quote_qty=col("price") * col("traded"), time=clock
    )
    trades = trades.with_columns(is_buyer_maker=_trades(stream)["at_bid"])
    return [
        _write(quotes, folder, f"{symbol}-bookTicker-{day}.csv"),
        _write(trades, folder, f"{symbol}-trades-{day}.csv"),
    ]


def frames_of(stream):
    """A frame of quotes and a frame of trades, with the aggressor's side."""
    side = when("at_bid").then(lit("sell")).otherwise(lit("buy"))
    return stream.select(COLUMNS[:5]), _trades(stream).select("time", "price", size="traded", side=side)


def write_taq(stream, folder, symbol="TEST"):
    """One exchange's quotes and trades as WRDS delivers them: a date, a local time, and quotes in round lots."""
    local = col("time").cast(pl.Datetime("ns", "UTC")).dt.convert_time_zone(NEW_YORK.key)
    head = {"DATE": local.dt.date(), "TIME_M": local.dt.to_string("%-H:%M:%S%.9f"), "EX": lit("N")}
    tail = {"SYM_ROOT": lit(symbol), "SYM_SUFFIX": lit(None)}
    book = {"BID": "bid", "BIDSIZ": col("bid_size") / 100, "ASK": "ask", "ASKSIZ": col("ask_size") / 100}
    trades = _trades(stream).select(**head, **tail, TR_SCOND=lit("@F"), SIZE="traded", PRICE="price", TR_CORR=lit("00"))
    day = _day(stream)[0]
    quotes = stream.select(**head, **book, QU_COND=lit("R"), **tail)
    return [_write(quotes, folder, f"cqm_{day}.csv"), _write(trades, folder, f"ctm_{day}.csv")]


def write_polygon(stream, folder, symbol="TEST"):
    ticker, number, day = lit(symbol), pl.int_range(pl.len()) + 1, _day(stream)[0]
    clocks = {"participant_timestamp": col("time") - 300_000, "sequence_number": number, "sip_timestamp": "time"}
    book = {}
    for side in ("ask", "bid"):
        book |= {f"{side}_exchange": lit(10), f"{side}_price": side, f"{side}_size": _whole(f"{side}_size")}
    quotes = stream.select(ticker=ticker, **book, conditions=lit("1,81"), indicators=lit(None), **clocks, tape=lit(1))
    marks = {"conditions": lit("14,41"), "correction": lit(0), "exchange": lit(10), "id": number}
    trades = _trades(stream).select(ticker=ticker, **marks, price="price", **clocks, size="traded", tape=lit(1))
    return [_write(quotes, folder, f"quotes_{day}.csv"), _write(trades, folder, f"trades_{day}.csv")]


WRITERS = {
    "lobster": write_lobster,
    "databento": write_databento,
    "databento-pretty": lambda stream, folder, symbol="TEST": write_databento(stream, folder, symbol, pretty=True),
    "lean": write_lean,
    "tardis": write_tardis,
    "binance": write_binance,
    "polygon": write_polygon,
}


def _holds(bounds, lots):
    return bounds is None or bounds[0] <= lots <= bounds[1]


def _orders(stream):
    """Add the order behind each row: its side, price and size, and whether it adds to the book."""
    at_bid = ((col("bid").diff() != 0) | (col("bid_size").diff() != 0)).fill_null(True)

    def own(suffix, shift=0):
        return when(at_bid).then(col(f"bid{suffix}").shift(shift)).otherwise(col(f"ask{suffix}").shift(shift))

    advance = ((own("") - own("", 1)) * when(at_bid).then(1).otherwise(-1)).fill_null(1)
    growth = when(advance > 0).then(own("_size")).when(advance < 0).then(-own("_size", 1))
    growth = growth.otherwise(own("_size") - own("_size", 1))
    traded = col("bid_traded") + col("ask_traded")
    return stream.with_columns(
        at_bid=at_bid,
        adds=growth > 0,
        traded=traded,
        price=when(advance < 0).then(own("", 1)).otherwise(own("")),
        size=when(traded > 0).then(traded).otherwise(growth.abs()),
    )


def _trades(stream):
    return _orders(stream).filter(col("traded") > 0)


def _databento_records(stream, levels):
    """A trade has a row of its own, with the book before it, ahead of the row in which the queue falls."""

    def records(action, on_bid, flags, shift):
        book = {}
        for level in range(levels):
            book[f"bid_px_{level:02}"] = (_units("bid").shift(shift) - 100 * level) * 10**5
            book[f"ask_px_{level:02}"] = (_units("ask").shift(shift) + 100 * level) * 10**5
            book |= {f"{side}_sz_{level:02}": _whole(f"{side}_size").shift(shift) for side in ("bid", "ask")}
            book |= {f"{side}_ct_{level:02}": lit(1) for side in ("bid", "ask")}
        frame = _orders(stream).select(
            ts_recv=col("time") + 5000,
            ts_event="time",
            rtype=lit(levels),
            publisher_id=lit(2),
            instrument_id=lit(7),
            action=action,
            side=when(on_bid).then(lit("B")).otherwise(lit("A")),
            depth=lit(0),
            price=_units("price") * 10**5,
            size=_whole("size"),
            flags=lit(flags),
            ts_in_delta=lit(0),
            sequence=pl.int_range(pl.len()),
            **book,
        )
        return frame.with_row_index()

    trades = records(lit("T"), ~col("at_bid"), 0, shift=1).filter(stream["bid_traded"] + stream["ask_traded"] > 0)
    return _interleave(trades, records(when("adds").then(lit("A")).otherwise(lit("C")), col("at_bid"), 128, shift=0))


def _interleave(first, second):
    return pl.concat([first, second]).sort("index", maintain_order=True).drop("index")


def _day(stream):
    day = datetime.datetime.fromtimestamp(stream["time"][0] // 10**9, NEW_YORK).date()
    return day, int(datetime.datetime.combine(day, datetime.time(), NEW_YORK).timestamp()) * 10**9


def _units(name):
    return (col(name) * 10_000).round().cast(pl.Int64)


def _whole(name):
    return col(name).cast(pl.Int64)


def _path(folder, name):
    Path(folder).mkdir(parents=True, exist_ok=True)
    return Path(folder, name)


def _write(frame, folder, name, header=True):
    path = _path(folder, name)
    frame.write_csv(path, include_header=header)
    return path
