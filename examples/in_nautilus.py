"""Work orders by a tuned tactic in NautilusTrader, 1.221 to 1.231.

    python in_nautilus.py TUNED_FOLDER DATA_FOLDER

DATA_FOLDER holds quotes.csv and trades.csv, as `lobtactic record` writes them. `agents.OrderManager` decides what to
send. `TacticAlgorithm` carries its messages to and from the engine, and the rest is a backtest to try it in.
"""

import math
import sys
from decimal import Decimal
from pathlib import Path
from typing import Any

import pandas as pd
from nautilus_trader.backtest.engine import BacktestEngine
from nautilus_trader.backtest.models import LatencyModel
from nautilus_trader.common.component import LiveClock
from nautilus_trader.config import BacktestEngineConfig, LoggingConfig
from nautilus_trader.core.uuid import UUID4
from nautilus_trader.execution.algorithm import ExecAlgorithm
from nautilus_trader.model import (
    ClientOrderId,
    ExecAlgorithmId,
    InstrumentId,
    Money,
    Price,
    Quantity,
    QuoteTick,
    TradeId,
    TradeTick,
    events,
)
from nautilus_trader.model.currencies import USD
from nautilus_trader.model.enums import AccountType, AggressorSide, OmsType, OrderSide, OrderType, TimeInForce
from nautilus_trader.model.instruments import Equity, Instrument
from nautilus_trader.model.orders import Order, OrderList
from nautilus_trader.trading.strategy import Strategy

import agents
from agents.trading.parent_order import ParentOrder
from agents.trading.venue import Request

SECOND = 10**9
AGGRESSORS = {AggressorSide.BUYER: "buy", AggressorSide.SELLER: "sell"}
REFUSED = {
    events.OrderDenied: "new",
    events.OrderRejected: "new",
    events.OrderModifyRejected: "amend",
    events.OrderCancelRejected: "cancel",
}


class TacticAlgorithm(ExecAlgorithm):
    """Works each market or limit order in one instrument through child orders, and then closes it as cancelled.

    `rules` are those of `agents.VenueRules`. With `exec_algorithm_params={"slices": n}`, an order is cut into n parts
    that take one horizon each.
    """

    def __init__(self, tactic: agents.Tactic | Path, instrument: Instrument, **rules: Any) -> None:
        super().__init__()
        self.trader, self.instrument, self.rules = agents.Trader(tactic), instrument, rules
        if not math.isclose(self.trader.config.market.tick_size, float(instrument.price_increment)):
            raise ValueError(f"The tactic was tuned for another tick than {instrument.price_increment}. Tune it again.")
        task = self.trader.config.task
        self.horizon, self.latency = round(task.horizon * SECOND), round(task.latency * SECOND)

    def on_start(self) -> None:
        instrument = self.instrument
        known = {
            "size_step": float(instrument.size_increment),
            "min_size": float(instrument.min_quantity or 0),
            "min_value": 0
            if instrument.is_inverse
            else float(instrument.min_notional or 0) / float(instrument.multiplier),
            "feed_has_own_orders": isinstance(self.clock, LiveClock),
        }
        self.manager = agents.OrderManager(self.trader, agents.VenueRules(**known | self.rules))
        self.parents: dict[ParentOrder, Order] = {}  # an order in slices has several
        self.children: dict[int, Order] = {}
        self.order_ids: dict[ClientOrderId, int] = {}
        self.subscribe_quote_ticks(instrument.id)
        self.subscribe_trade_ticks(instrument.id)

    def on_stop(self) -> None:
        """No more events will come, so everything is cancelled now."""
        for child in self.children.values():
            if not child.is_closed and not child.is_pending_cancel:
                self.cancel_order(child)
        for parent in list(self.parents):
            parent.stop("the algorithm was stopped")
            self.close(parent)

    def on_order(self, order: Order) -> None:
        if term := self.unkept_term(order):
            self.deny(order, term)
            return
        slices, step = (order.exec_algorithm_params or {}).get("slices", 1), self.manager.rules.size_step
        steps, now = round(float(order.quantity) / step), self.clock.timestamp_ns()
        side, limit = order.side_string().lower(), float(order.price) if order.has_price else None
        for i in range(slices):
            if size := (steps * (i + 1) // slices - steps * i // slices) * step:
                self.parents[self.manager.start(now + i * self.horizon, side, size, limit)] = order
        self.wake_at(now + 1)  # a new strategy's events reach us only after this call

    def on_order_list(self, order_list: OrderList) -> None:
        for order in order_list.orders:
            self.deny(order, "a list of orders")

    def unkept_term(self, order: Order) -> str | None:
        slices = (order.exec_algorithm_params or {}).get("slices", 1)
        terms = {
            "another instrument": order.instrument_id != self.instrument.id,
            "a trigger": order.order_type not in (OrderType.MARKET, OrderType.LIMIT),
            "a size in currency": order.is_quote_quantity,
            "a size off the venue's step": order.quantity.as_decimal() % Decimal(str(self.manager.rules.size_step)),
            "this time in force": order.time_in_force not in (TimeInForce.GTC, TimeInForce.DAY),
            "post-only": order.is_post_only,
            "a display size": getattr(order, "display_qty", None) is not None,
            "slices that are not a whole number from 1": type(slices) is not int or slices < 1,
        }
        return next((term for term, is_present in terms.items() if is_present), None)

    def on_quote_tick(self, tick: QuoteTick) -> None:
        self.manager.on_quote(
            tick.ts_event, *map(float, (tick.bid_price, tick.ask_price, tick.bid_size, tick.ask_size))
        )
        self.work()

    def on_trade_tick(self, tick: TradeTick) -> None:
        self.manager.on_trade(tick.ts_event, float(tick.price), float(tick.size), AGGRESSORS.get(tick.aggressor_side))
        self.work()

    def on_order_event(self, event: events.OrderEvent) -> None:
        if order_id := self.order_ids.get(event.client_order_id):
            self.report(event, order_id)
        for parent, order in self.parents.items():
            if order.is_closed:
                parent.stop()
        self.wake_at(self.clock.timestamp_ns() + 1)  # the engine may still be in the midst of an order

    def report(self, event: events.OrderEvent, order_id: int) -> None:
        manager, time = self.manager, event.ts_event
        match event:
            case events.OrderAccepted():
                manager.on_accept(time, order_id)
            case events.OrderUpdated():
                manager.on_amend(time, order_id)
            case events.OrderFilled():
                manager.on_fill(time, order_id, float(event.last_px), float(event.last_qty))
            case events.OrderCanceled():
                manager.on_cancel(time, order_id)
            case events.OrderExpired():
                manager.on_cancel(time, order_id)
                for parent, order in self.parents.items():
                    if order.client_order_id == self.children[order_id].exec_spawn_id:
                        parent.stop("the trading day ended")
            case _ if type(event) in REFUSED:
                manager.on_reject(time, order_id, REFUSED[type(event)], event.reason)

    def work(self) -> None:
        now = self.clock.timestamp_ns()
        for request in self.manager.requests(now):
            self.send(request)
            self.wake_at(now + self.latency + 1)  # a backtest's venue acts only when something moves its clock
        for parent in [parent for parent in self.parents if parent.is_done]:
            self.close(parent)
        if time := self.manager.next_time:
            self.wake_at(time)

    def wake_at(self, time: int) -> None:
        if (name := f"{self.id}-{time}") not in self.clock.timer_names:
            self.clock.set_time_alert_ns(name, time, lambda event: self.work())

    def send(self, request: Request) -> None:
        price, size = self.instrument.make_price(request.price), self.instrument.make_qty(request.size)
        if request.action == "new":
            order = self.parents[self.manager.parent_of(request.order_id)]
            child = self.spawn_limit(
                order, size, price, order.time_in_force, reduce_only=order.is_reduce_only, reduce_primary=False
            )
            self.children[request.order_id], self.order_ids[child.client_order_id] = child, request.order_id
            self.submit_order(child)
        elif request.action == "amend":
            self.modify_order(self.children[request.order_id], price=price)
        else:
            self.cancel_order(self.children[request.order_id])

    def close(self, parent: ParentOrder) -> None:
        order, now = self.parents.pop(parent), self.clock.timestamp_ns()
        (self.log.warning if parent.left else self.log.info)(f"{order.client_order_id}: {parent}")
        if not order.is_closed and order not in self.parents.values():
            self.msgbus.send("ExecEngine.process", events.OrderCanceled(*ids_of(order), None, None, UUID4(), now, now))

    def deny(self, order: Order, term: str) -> None:
        reason, now = f"{self.id} cannot work an order with {term}", self.clock.timestamp_ns()
        self.msgbus.send("ExecEngine.process", events.OrderDenied(*ids_of(order), reason, UUID4(), now))


def ids_of(order: Order) -> tuple[Any, ...]:
    return order.trader_id, order.strategy_id, order.instrument_id, order.client_order_id


class Schedule(Strategy):
    """Stands for your strategy. It hands each (time, side, shares, slices) to the algorithm."""

    def __init__(self, instrument: Instrument, plan: list[tuple[int, str, float, int]]) -> None:
        super().__init__()
        self.instrument, self.plan = instrument, sorted(plan)
        self.orders: list[Order] = []

    def on_start(self) -> None:
        self.subscribe_quote_ticks(self.instrument.id)

    def on_quote_tick(self, tick: QuoteTick) -> None:
        while self.plan and self.plan[0][0] <= tick.ts_init:
            _, side, size, slices = self.plan.pop(0)
            order = self.order_factory.market(
                self.instrument.id,
                OrderSide[side.upper()],
                self.instrument.make_qty(size),
                exec_algorithm_id=ExecAlgorithmId("TacticAlgorithm"),
                exec_algorithm_params={"slices": slices},
            )
            self.orders.append(order)
            self.submit_order(order)


def stock(tick_size: float) -> Equity:
    name, tick = InstrumentId.from_str("STOCK.SIM"), Price.from_str(f"{tick_size:g}")
    return Equity(name, name.symbol, USD, tick.precision, tick, Quantity.from_int(1), 0, 0)


def read(folder: Path, instrument: Instrument) -> list[QuoteTick | TradeTick]:
    """The files as ticks in time order, with a trade before the quotes of its time."""
    price, size, ticks = instrument.make_price, instrument.make_qty, []
    quotes, trades = (pd.read_csv(Path(folder, name), parse_dates=["time"]) for name in ("quotes.csv", "trades.csv"))
    for row in trades.itertuples():
        side, times = AggressorSide.BUYER if row.side == "buy" else AggressorSide.SELLER, [row.time.value] * 2
        ticks.append(TradeTick(instrument.id, price(row.price), size(row.size), side, TradeId(str(row.Index)), *times))
    for row in quotes.itertuples():
        book = price(row.bid), price(row.ask), size(row.bid_size), size(row.ask_size)
        ticks.append(QuoteTick(instrument.id, *book, row.time.value, row.time.value))
    return sorted(ticks, key=lambda tick: tick.ts_init)


def backtest(algorithm: TacticAlgorithm, strategy: Strategy, ticks: list[QuoteTick | TradeTick]) -> BacktestEngine:
    engine, instrument = BacktestEngine(BacktestEngineConfig(logging=LoggingConfig("ERROR"))), algorithm.instrument
    cash, latency = [Money(10**9, USD)], LatencyModel(algorithm.latency)
    engine.add_venue(instrument.id.venue, OmsType.NETTING, AccountType.MARGIN, cash, latency_model=latency)
    engine.add_instrument(instrument)
    engine.add_data(ticks)
    engine.add_exec_algorithm(algorithm)
    engine.add_strategy(strategy)
    engine.run()
    return engine


def fills_of(engine: BacktestEngine, order: Order) -> list[events.OrderFilled]:
    children = engine.cache.orders_for_exec_spawn(order.client_order_id)
    return [event for child in children for event in child.events if isinstance(event, events.OrderFilled)]


def main(tuned: Path, data: Path) -> None:
    config = agents.Trader(tuned).config
    instrument = stock(config.market.tick_size)
    algorithm, ticks = TacticAlgorithm(tuned, instrument), read(data, instrument)
    start, size = ticks[0].ts_init + 60 * SECOND, config.task.quantity * config.market.lot_size
    strategy = Schedule(instrument, [(start, "buy", size, 1), (start, "sell", size, 1), (start, "buy", 5 * size, 5)])
    engine = backtest(algorithm, strategy, [tick for tick in ticks if tick.ts_init < start + 10 * algorithm.horizon])
    for order in strategy.orders:
        print(order.side_string(), order.quantity)
        for fill in sorted(fills_of(engine, order), key=lambda fill: fill.ts_event):
            print(f"  {fill.last_qty} at {fill.last_px} after {(fill.ts_event - order.ts_init) / SECOND:.2f} s")


if __name__ == "__main__":
    main(*map(Path, sys.argv[1:]))
