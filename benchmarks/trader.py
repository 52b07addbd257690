"""The time that `Trader` takes for a quote and for a decision, and its memory over a day."""

import tracemalloc
from time import perf_counter

import numpy as np

import agents
from agents.trading.candidates import IMBALANCE, JOIN, SignalRule
from agents.trading.optimum import guarded_optima
from benchmarks.timing import report
from lobenv import load_config
from lobenv.data import record
from lobenv.replay.features import FIRST_SIGNAL
from lobenv.support.units import SECOND

DAY = 86_400


def main(seconds: float = DAY) -> None:
    config = load_config("price-taker")
    quotes = record(config, seconds).table.select("time", "bid", "ask", "bid_size", "ask_size").rows()
    choices = {
        "join": JOIN,
        "threshold rule": IMBALANCE,
        "signal rule": SignalRule(np.ones(FIRST_SIGNAL + 1), 10, ()),
        "model's optimum": guarded_optima(config)[0],
    }
    for name, choice in choices.items():
        tactic = agents.Tactic(config, choice, None, JOIN, {})
        quote, decision = _work(agents.Trader(tactic), quotes)
        report(name, f"{quote * 1e6:.1f} µs for a quote and the order after it, {decision * 1e6:.1f} µs for a decision")
    trader, held = agents.Trader(tactic), []
    tracemalloc.start()
    for part in (quotes[: len(quotes) // 24], quotes[len(quotes) // 24 :]):
        _work(trader, part)
        held.append(tracemalloc.get_traced_memory()[0])
    tracemalloc.stop()
    report(f"memory, {len(quotes):,} quotes", f"{held[0]:,} bytes after the first hour, and {held[1]:,} after the day")


def _work(trader: agents.Trader, quotes: list) -> tuple[float, float]:
    """Keep an order working throughout, and give the median seconds of a quote and of a decision."""
    for_quotes, for_decisions, due = [], [], 0
    interval = round(trader.config.task.interval * SECOND)
    trader.stop()
    for quote in quotes:
        while trader.left and due < quote[0]:
            began = perf_counter()
            order = trader.order(due)
            for_decisions.append(perf_counter() - began)
            due += interval
            if order and order.kind == "market":
                trader.on_fill(due - interval, quote[2], trader.left)
        began = perf_counter()
        trader.on_quote(*quote)
        trader.order(quote[0])
        for_quotes.append(perf_counter() - began)
        if not trader.left:
            trader.start(due := quote[0], "buy", trader.config.task.quantity)
    return float(np.median(for_quotes)), float(np.median(for_decisions))
