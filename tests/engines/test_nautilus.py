"""The example's `ExecAlgorithm` in NautilusTrader's backtest engine, on what `make test-engines` has recorded."""

import functools
import os
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from agents.trading.candidates import JOIN, ThresholdRule
from agents.trading.storage import tactic_at
from examples.in_nautilus import SECOND, Schedule, TacticAlgorithm, backtest, fills_of, main, read, stock
from lobenv import load_config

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
    assert len(strategy.orders) == len(plan) and not algorithm.slices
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
            by_then = sum(fill.last_qty for fill in fills if fill.ts_event <= order.ts_init + done * horizon)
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
