"""The example's `ExecAlgorithm` in NautilusTrader's backtest engine, on what `make test-engines` has recorded."""

import functools
import os
from dataclasses import replace
from pathlib import Path

import nautilus_trader
import numpy as np
import pytest
from nautilus_trader.backtest.engine import BacktestEngine
from nautilus_trader.backtest.models import LatencyModel
from nautilus_trader.config import BacktestEngineConfig, LoggingConfig
from nautilus_trader.core.uuid import UUID4
from nautilus_trader.execution.messages import ModifyOrder, SubmitOrder
from nautilus_trader.model import ExecAlgorithmId, InstrumentId, Money, QuoteTick, TradeId, TradeTick, events
from nautilus_trader.model.currencies import USD
from nautilus_trader.model.enums import AccountType, AggressorSide, LiquiditySide, OmsType, OrderSide
from nautilus_trader.model.instruments import Equity
from nautilus_trader.trading.strategy import Strategy

from agents.trading.candidates import BASELINES, JOIN, SignalRule, ThresholdRule
from agents.trading.storage import tactic_at
from examples.in_nautilus import SECOND, Schedule, TacticAlgorithm, backtest, fills_of, ids_of, main, read, stock
from lobenv import load_config
from lobenv.replay.features import FIRST_SIGNAL, FIRST_SUM

SAMPLE = Path(os.environ["ENGINES_SAMPLE"])
TUNED = tactic_at(SAMPLE / "tuned")
STOCK = stock(TUNED.config.market.tick_size)
CHOICES = {"join": JOIN, "restless": ThresholdRule(0.0, 0.6), "absent": ThresholdRule(1.0, 1.0), "tuned": TUNED.choice}


@functools.cache
def ticks():
    return read(SAMPLE / "data", STOCK)[:600]


def run(choice, latency, plan, strategy=Schedule):
    algorithm = TacticAlgorithm(replace(TUNED, choice=choice, config=load_config(TUNED.config, latency=latency)), STOCK)
    strategy = strategy(STOCK, plan)
    engine = backtest(algorithm, strategy, ticks())
    assert len(strategy.orders) == len(plan) and not algorithm.parents
    assert all(order.is_closed for order in engine.cache.orders())
    return engine, strategy.orders, algorithm.horizon


@pytest.mark.parametrize(("kind", "latency"), [("restless", 0), *((kind, 0.123) for kind in CHOICES)])
def test_every_order_is_done_by_its_deadline_with_nothing_over_and_nothing_left_working(kind, latency):
    starts = np.linspace(ticks()[0].ts_init, ticks()[-1].ts_init - 70 * SECOND, 30, dtype=np.int64).tolist()
    plan = [(start, ("buy", "sell")[i % 2], *((5, 1), (2, 1), (11, 3))[i % 3]) for i, start in enumerate(starts)]
    engine, orders, horizon = run(CHOICES[kind], latency, plan)
    in_parts = 0
    for order, (_, _, size, slices) in zip(orders, plan, strict=True):
        fills = fills_of(engine, order)
        assert sum(fill.last_qty for fill in fills) == size and {fill.order_side for fill in fills} == {order.side}
        for done in range(1, slices + 1):
            due = order.ts_init + done * horizon + 2  # the algorithm's timers each add a nanosecond
            if nautilus_trader.__version__ == "1.221.0":  # its backtest holds a timer's own timers until the next tick
                due += 3 * SECOND
            by_then = sum(fill.last_qty for fill in fills if fill.ts_event <= due)
            assert size * done // slices <= by_then <= size * (done + 1) // slices
        in_parts += len({fill.ts_event for fill in fills}) > slices
    assert in_parts or kind not in ("join", "restless")


def test_an_order_that_its_strategy_cancels_stops():
    class Fickle(Schedule):
        def on_quote_tick(self, tick):
            for order in self.orders:
                if not order.is_closed and tick.ts_init > order.ts_init + SECOND:
                    self.cancel_order(order)
            super().on_quote_tick(tick)

    engine, (order,), _ = run(JOIN, 0.1, [(ticks()[0].ts_init, "buy", 12, 4)], Fickle)
    assert sum(fill.last_qty for fill in fills_of(engine, order)) <= 3


def test_the_example_runs(capsys):
    main(SAMPLE / "tuned", SAMPLE / "data")
    assert sum(int(line.split()[0]) for line in capsys.readouterr().out.splitlines() if " at " in line) == 7 * 3


OPEN = 1_709_649_000 * SECOND
OTHER = Equity(
    name := InstrumentId.from_str("OTHER.SIM"), name.symbol, USD, 2, STOCK.price_increment, STOCK.lot_size, 0, 0
)


def at(seconds):
    return OPEN + round(seconds * SECOND)


def quotes(bid=25.0, sizes=lambda second: (900, 900), first=0, instrument=STOCK):
    prices = [instrument.make_price(price) for price in (bid, bid + 0.01)]
    return [
        QuoteTick(instrument.id, *prices, *map(instrument.make_qty, sizes(second)), at(second), at(second))
        for second in np.arange(first, 50, 0.5)
    ]


class Scene(Strategy):
    """One order for 400 shares at 1 s, with 6 s to go, on a venue that may refuse. `then` is what else happens when."""

    def __init__(self, data, choice=JOIN, refuses=None, then=(), order=None, task=None, cash=10**9, **rules):
        super().__init__()
        terms = {"lot_size": 100, "quantity": 4, "horizon": 6, "latency": 0.05} | (task or {})
        self.algorithm = TacticAlgorithm(
            replace(TUNED, choice=choice, config=load_config(TUNED.config, **terms)), STOCK, **rules
        )
        self.asked, self.then, self.refused = {"order_side": OrderSide.BUY} | (order or {}), dict(then), []
        self.engine = engine = BacktestEngine(BacktestEngineConfig(logging=LoggingConfig(bypass_logging=True)))
        account = AccountType.MARGIN if cash == 10**9 else AccountType.CASH
        engine.add_venue(
            STOCK.id.venue, OmsType.NETTING, account, [Money(cash, USD)], latency_model=LatencyModel(SECOND // 20)
        )
        for instrument in (STOCK, OTHER):
            engine.add_instrument(instrument)
        engine.add_data(sorted([*data, *quotes(9, instrument=OTHER)], key=lambda tick: tick.ts_init))
        engine.add_exec_algorithm(self.algorithm)
        engine.add_strategy(self)
        if refuses:
            self.intercept(refuses)
        engine.run()
        self.fills = fills_of(engine, self.parent)
        self.traded = sum(float(fill.last_qty) for fill in self.fills)
        # A fill after its cancel makes the engine call an order open again, though the venue no longer has it.
        assert all(
            one.is_closed or any(type(event) is events.OrderCanceled for event in one.events)
            for one in engine.cache.orders()
        )

    def on_start(self):
        for second, action in {1: Scene.send, **self.then}.items():
            self.clock.set_time_alert_ns(str(second), at(second), lambda _, action=action: action(self))

    def send(self):
        make = self.order_factory.limit if "price" in self.asked else self.order_factory.market
        usual = {"instrument_id": STOCK.id, "quantity": STOCK.make_qty(400)}
        self.parent = make(**usual | self.asked, exec_algorithm_id=ExecAlgorithmId("TacticAlgorithm"))
        self.submit_order(self.parent)

    def intercept(self, refuses):
        """A refused order is rejected, and a refused amendment gets no answer."""
        bus, execute = self.engine.kernel.msgbus, self.engine.kernel.exec_engine.execute

        def venue(command):
            if not refuses(command):
                execute(command)
                return
            self.refused.append(command)
            if isinstance(command, SubmitOrder):
                account, now = self.cache.accounts()[0].id, self.clock.timestamp_ns()
                bus.send(
                    "ExecEngine.process", events.OrderRejected(*ids_of(command.order), account, "no", UUID4(), now, now)
                )

        bus.deregister("ExecEngine.execute", execute)
        bus.register("ExecEngine.execute", venue)

    def children(self):
        return sorted((one for one in self.engine.cache.orders() if one.is_spawned), key=lambda one: one.ts_init)


@pytest.mark.parametrize("can_amend", [False, True])
def test_it_finishes_on_a_venue_that_drops_amendments(can_amend):
    scene = Scene(quotes(), refuses=lambda command: isinstance(command, ModifyOrder), can_amend=can_amend)
    assert (scene.traded, len(scene.refused)) == (400, can_amend)


def test_it_finishes_within_a_price_band():
    scene = Scene(quotes(), refuses=lambda command: isinstance(command, SubmitOrder) and command.order.price > 25.025)
    assert scene.traded == 400 and 0 < len(scene.refused) < 4


def test_a_cheap_instrument_is_sold_at_a_price_above_zero():
    scene = Scene(quotes(0.03), order={"order_side": OrderSide.SELL})
    assert scene.traded == 400 and min(child.price for child in scene.children()) > 0


def test_a_lasting_refusal_is_met_with_few_orders_and_then_the_parent_is_closed():
    scene = Scene(quotes(), cash=1000)
    assert scene.traded == 0 and 3 < len(scene.children()) < 25


def test_an_order_waits_for_the_first_quote():
    scene = Scene(quotes(first=12))
    assert scene.traded == 400 and scene.fills[0].ts_event == pytest.approx(at(18), abs=SECOND // 10)


@pytest.mark.parametrize(
    "order",
    [
        {"price": STOCK.make_price(24.9)},
        {"order_side": OrderSide.SELL, "reduce_only": True},
        {"quote_quantity": True},
        {"instrument_id": OTHER.id},
    ],
    ids=str,
)
def test_a_parent_s_terms_are_kept_or_refused(order):
    assert Scene(quotes(), order=order).traded == 0


def test_a_limit_price_caps_the_collar():
    scene = Scene(quotes(), order={"price": STOCK.make_price(25.02)})
    assert scene.traded == 400 and max(child.price for child in scene.children()) == STOCK.make_price(25.02)


def test_a_fill_that_is_reported_after_its_cancel_counts():
    def report(scene):
        first, now = scene.children()[0], scene.clock.timestamp_ns()
        assert first.is_canceled
        where = (
            *ids_of(first),
            first.venue_order_id,
            first.account_id,
            TradeId("late"),
            None,
            first.side,
            first.order_type,
        )
        what = STOCK.make_qty(150), first.price, USD, Money(0, USD), LiquiditySide.MAKER
        scene.msgbus.send("ExecEngine.process", events.OrderFilled(*where, *what, UUID4(), first.ts_last - 1, now))

    thin_for_a_while = quotes(sizes=lambda second: (100 if second == 2 else 900, 900))
    scene = Scene(thin_for_a_while, ThresholdRule(-0.5, 1.0), then={4: report})
    assert scene.traded == 400


def test_its_own_order_in_a_live_feed_is_no_sign_of_buyers():
    live = quotes(sizes=lambda second: (1000 + 400 * (second > 1), 400))
    crossed_at = [
        Scene(live, ThresholdRule(-1.0, 0.5), feed_has_own_orders=is_told).fills[0].ts_event
        for is_told in (False, True)
    ]
    assert crossed_at[0] < at(3) < at(6.9) < crossed_at[1]


@pytest.mark.parametrize("lag", [0, 5000])
def test_a_trade_counts_by_the_venue_s_time_though_it_arrives_after_its_quote(lag):
    weights = 1.0 * (np.arange(FIRST_SIGNAL + 1) == FIRST_SUM + 5)  # the slowest sum of trades
    lift = TradeTick(
        STOCK.id,
        STOCK.make_price(25.01),
        STOCK.make_qty(900),
        AggressorSide.BUYER,
        TradeId("1"),
        at(0.5),
        at(0.5) + lag,
    )
    scene = Scene([quotes()[0], *quotes(25.01, first=0.5), lift], SignalRule(weights, 0.1, ()))
    assert scene.fills[0].ts_event < at(2.1)  # and not at the deadline


@pytest.mark.parametrize("stop", [lambda scene: scene.cancel_order(scene.parent), lambda scene: scene.algorithm.stop()])
def test_nothing_is_left_working_when_the_parent_is_cancelled_or_the_algorithm_stops(stop):
    scene = Scene(quotes(), then={3: stop})
    assert scene.traded == 0 and [child.is_canceled for child in scene.children()] == [True]


@pytest.mark.parametrize("name", ["twap", "twap_join", "cross"])
def test_a_tactic_with_clips_keeps_to_them(name):
    scene = Scene(quotes(), BASELINES[name], task={"clip": 1, "horizon": 12})
    assert scene.traded == 400 and {float(child.quantity) for child in scene.children()} == {100}
