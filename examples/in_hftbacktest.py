"""Work orders by a tuned tactic in hftbacktest 2.4.

    python in_hftbacktest.py TUNED_FOLDER DATA_FOLDER

DATA_FOLDER holds quotes.csv and trades.csv, as `lobtactic record` writes them. `agents.OrderManager` decides what to
send. `work` and the three functions after it carry its messages to and from the engine, and the rest loads the data.
"""

import sys
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import hftbacktest as hft
import numpy as np
import polars as pl
from hftbacktest.binding import HashMapMarketDepthBacktest as Engine

import agents
from agents.trading.parent_order import ParentOrder
from agents.trading.venue import Request

SECOND = 10**9
END_OF_DATA = 1


class Job(NamedTuple):
    """One order to work."""

    start: int
    side: str
    size: float
    limit_price: float | None = None


@dataclass
class Sent:
    """The engine shows each order's state and not its messages, so they are told from what has changed."""

    unfilled: float
    unanswered: Request | None


def work(engine: Engine, trader: agents.Trader, jobs: list[Job], **rules: Any) -> list[ParentOrder]:
    """Run until the jobs are done or the data ends, and give their results. `rules` are those of `VenueRules`."""
    manager = agents.OrderManager(trader, agents.VenueRules(**{"size_step": engine.depth(0).lot_size, **rules}))
    parents = [manager.start(*job) for job in jobs]
    sent: dict[int, Sent] = {}
    timeout = SECOND
    while not manager.is_done and engine.wait_next_feed(True, timeout) != END_OF_DATA:
        now = engine.current_timestamp
        report_feed(engine, manager, now)
        report_orders(engine, manager, sent)
        for request in manager.requests(now):
            if send(engine, request) > END_OF_DATA:
                manager.on_reject(now, request.order_id, request.action, "hftbacktest gave an error")
            else:
                sent.setdefault(request.order_id, Sent(request.size, None)).unanswered = request
        timeout = (manager.next_time or now + SECOND) - now
    for parent in parents:
        parent.stop("the data ended")
    return parents


def report_feed(engine: Engine, manager: agents.OrderManager, now: int) -> None:
    for trade in engine.last_trades(0):
        manager.on_trade(now, trade["px"], trade["qty"], "buy" if int(trade["ev"]) & hft.BUY_EVENT else "sell")
    engine.clear_last_trades(0)
    depth = engine.depth(0)
    if depth.best_bid < depth.best_ask:  # an empty side is NaN
        manager.on_quote(now, depth.best_bid, depth.best_ask, depth.best_bid_qty, depth.best_ask_qty)


def report_orders(engine: Engine, manager: agents.OrderManager, sent: dict[int, Sent]) -> None:
    for order_id, known in list(sent.items()):
        order = engine.orders(0).get(order_id)
        time, request = order.exch_timestamp, known.unanswered
        if order.leaves_qty < known.unfilled:  # of several fills at one time, the engine shows the last one's price
            manager.on_fill(time, order_id, order.exec_price, known.unfilled - order.leaves_qty)
            known.unfilled = order.leaves_qty
        if request and order.req == hft.NONE:
            known.unanswered = None
            if time < order.local_timestamp:  # the exchange has not stamped it
                manager.on_reject(time, order_id, request.action)
            elif request.action == "new":
                manager.on_accept(time, order_id)
            elif request.action == "amend" and round(request.price / engine.depth(0).tick_size) == order.price_tick:
                manager.on_amend(time, order_id)
        if order.status in (hft.FILLED, hft.CANCELED, hft.EXPIRED):
            manager.on_cancel(time, order_id)
            del sent[order_id]
    engine.clear_inactive_orders(0)


def send(engine: Engine, request: Request) -> int:
    action, order_id, side, price, size = request
    if action == "cancel":
        return engine.cancel(0, order_id, False)
    if action == "amend":
        return engine.modify(0, order_id, price, size, False)
    submit = engine.submit_buy_order if side == "buy" else engine.submit_sell_order
    return submit(0, order_id, price, size, hft.GTC, hft.LIMIT, False)


def events_of(quotes: pl.DataFrame, trades: pl.DataFrame) -> np.ndarray:
    """hftbacktest's events. A price level keeps its last size until the best price falls back past it."""
    rows = [
        (hft.TRADE_EVENT | (hft.BUY_EVENT if side == "buy" else hft.SELL_EVENT), time, price, size)
        for time, price, size, side in trades.select("time", "price", "size", "side").iter_rows()
    ]
    bids, asks, at_bid, at_ask = [], [], hft.DEPTH_EVENT | hft.BUY_EVENT, hft.DEPTH_EVENT | hft.SELL_EVENT
    for time, bid, ask, bid_size, ask_size in quotes.select("time", "bid", "ask", "bid_size", "ask_size").iter_rows():
        while bids and bids[-1][0] > bid:
            rows.append((at_bid, time, bids.pop()[0], 0))
        while asks and asks[-1][0] < ask:
            rows.append((at_ask, time, asks.pop()[0], 0))
        for kind, levels, level in ((at_bid, bids, (bid, bid_size)), (at_ask, asks, (ask, ask_size))):
            if not levels or levels[-1] != level:
                rows.append((kind, time, *level))
            if levels and levels[-1][0] == level[0]:
                levels.pop()
            levels.append(level)
    rows.sort(key=lambda row: row[1])  # a trade stays before the quotes of its time
    events = np.zeros(len(rows), hft.event_dtype)
    events["ev"], events["exch_ts"], events["px"], events["qty"] = zip(*rows, strict=True)
    events["ev"] |= hft.EXCH_EVENT | hft.LOCAL_EVENT
    events["local_ts"] = events["exch_ts"]
    return events


def engine_on(events: np.ndarray, tick_size: float, latency: float) -> Engine:
    """The engine does not copy `events`, so keep them while it runs."""
    asset = hft.BacktestAsset().data(events).linear_asset(1.0).tick_size(tick_size).lot_size(1.0)
    asset = asset.constant_order_latency(round(latency * SECOND), 0).last_trades_capacity(1000)
    return hft.HashMapMarketDepthBacktest([asset.risk_adverse_queue_model().no_partial_fill_exchange()])


def read(path: Path) -> pl.DataFrame:
    table = pl.read_csv(path, infer_schema_length=None)
    return table.with_columns(pl.col("time").str.to_datetime(time_unit="ns", time_zone="UTC").cast(pl.Int64))


def main(tuned: Path, data: Path) -> None:
    trader, events = agents.Trader(tuned), events_of(read(data / "quotes.csv"), read(data / "trades.csv"))
    market, task = trader.config.market, trader.config.task
    starts = np.linspace(events["exch_ts"][0], events["exch_ts"][-1], 12, dtype=np.int64)[1:-1].tolist()
    jobs = [Job(start, ("buy", "sell")[i % 2], task.quantity * market.lot_size) for i, start in enumerate(starts)]
    for parent in work(engine_on(events, market.tick_size, task.latency), trader, jobs):
        print(parent)


if __name__ == "__main__":
    main(*map(Path, sys.argv[1:]))
