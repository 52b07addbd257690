"""`Trader` against the replay, and under a live feed's faults."""

import copy
import functools
import pickle
import tempfile
from dataclasses import replace

import gymnasium as gym
import numpy as np
import polars as pl
import pytest
from cases import ROOT, python
from hypothesis import given, settings
from hypothesis import strategies as st
from tuning_markets import DRAINING, draining, tuned, with_forecast, with_planted_signal
from vendor_files import events_of, random_stream

import agents
from agents.trading.candidates import BASELINES, JOIN, SignalRule, ThresholdRule
from agents.trading.network import Network
from agents.trading.optimum import guarded_optima
from lobenv import InputError, ModelWarning, load_config
from lobenv.data import read_events, record

SECOND = 10**9
KINDS = (None, "limit", "market")
BUSY = load_config(DRAINING, market_rate=0.4, quantity=3, lot_size=70, impact=1)


@functools.cache
def tactic_of(kind, **changes):
    config = load_config(BUSY, **changes)
    if kind == "model":
        choice = guarded_optima(load_config(config, decisions="fixed", maker_fee=0.2))[0]
    elif kind == "signal":  # every entry counts, the place in the queue among them
        choice = SignalRule(np.random.default_rng(0).normal(size=27) * (np.arange(27) >= 9), 0.5, ("alpha",))
    elif kind == "network":  # it mostly rests, so that its queue position matters
        rng = np.random.default_rng(3)
        weights = tuple(rng.normal(size=shape).astype(np.float32) / 3 for shape in ((2, 26, 8), (2, 8, 3)))
        choice = Network(weights, (np.zeros((2, 8), np.float32), np.float32([[1.1, 1, 0]] * 2)), ("alpha",))
    elif kind in BASELINES:
        choice = BASELINES[kind]
    else:
        choice = {"join": JOIN, "threshold": ThresholdRule(-0.4, 0.3), "stored": ThresholdRule(-0.4, 0.3, 1, config)}[
            kind
        ]
    return replace(tuned(), config=config, choice=choice)


def feed_of(events, trades_first):
    """Each call as (time, method, arguments)."""
    calls, before = [], None
    for row in events.table.iter_rows(named=True):
        quote = [(row["time"], "on_quote", (row["bid"], row["ask"], row["bid_size"], row["ask_size"]))]
        sides = [side for side in ("bid", "ask") if row[f"{side}_traded"]]
        trades = [(row["time"], "on_trade", (before[side], row[f"{side}_traded"], None)) for side in sides]
        calls += trades + quote if trades_first else quote + trades
        before = row
    calls += [(time, "on_signal", ("alpha", value)) for time, value in events.signals["alpha"].iter_rows()]
    return sorted(calls, key=lambda call: call[0])


@pytest.mark.parametrize("side", ["buy", "sell"])
@pytest.mark.parametrize(
    "changes",
    [{}, {"latency": 0.2}, {"decisions": "event"}, {"utility": "loss_averse", "aversion": 2, "horizon": 2}],
    ids=str,
)
@pytest.mark.parametrize("kind", ["join", "threshold", "stored", "signal", "model"])
def test_it_takes_the_replay_s_action_at_every_decision(kind, changes, side):
    tactic, events = tactic_of(kind, **changes), with_forecast(events_of(random_stream(2500)), 1)
    taken = actions_taken_alike(tactic, events, feed_of(events, trades_first=side == "buy"), side)
    assert taken >= {"join": {1}, "signal": {1, 2}, "stored": {0, 1}}.get(kind, {0, 1, 2})


@pytest.mark.parametrize("latency", [0, 0.2])
@pytest.mark.parametrize("kind", ["join", "cross", "twap", "twap_join", "threshold", "network"])
def test_it_does_so_in_clips(kind, latency):
    tactic, events = tactic_of(kind, clip=1, latency=latency), with_forecast(events_of(random_stream(2500)), 1)
    taken = actions_taken_alike(tactic, events, feed_of(events, trades_first=True), "buy")
    assert taken >= {"join": {1}, "cross": {2}, "twap": {0, 2}, "threshold": {0, 1, 2}}.get(kind, {1, 2})


@functools.cache
def raw_feed(kind):
    """A simulated market's quotes and trades, as a vendor of this kind would give them."""
    with tempfile.TemporaryDirectory() as folder:
        record(BUSY, 300, out=folder)
        time = pl.col("time").str.to_datetime(time_unit="ns", time_zone="UTC").cast(pl.Int64)
        quotes, trades = (pl.read_csv(f"{folder}/{name}.csv").with_columns(time) for name in ("quotes", "trades"))
    if kind == "snapshots":
        quotes = quotes.with_columns(-(-pl.col("time") // SECOND) * SECOND).unique("time", keep="last").sort("time")
    elif kind == "repeated quotes":
        later = (pl.col("time") + pl.col("time").shift(-1)) // 2
        quotes = pl.concat([quotes, quotes.with_columns(time=later).drop_nulls()]).sort("time", maintain_order=True)
    elif kind == "early trades":
        trades = trades.with_columns(pl.col("time") - 3 * 10**6)
    elif kind == "other venues":  # whose trades no queue shows
        elsewhere = trades.gather_every(3).with_columns(pl.col("time") - 50 * 10**6)
        trades = pl.concat([trades, elsewhere]).sort("time")
    return quotes, trades.drop("side") if kind in ("snapshots", "other venues") else trades


@pytest.mark.parametrize("changes", [{"latency": 0.2}, {"decisions": "event"}, {"clip": 1}], ids=str)
@pytest.mark.parametrize("kind", ["complete", "snapshots", "repeated quotes", "early trades", "other venues"])
@pytest.mark.parametrize(("trades_first", "asks_often"), [(True, True), (True, False), (False, True), (False, False)])
def test_it_does_so_on_a_vendor_s_raw_rows_however_often_it_is_asked(trades_first, asks_often, kind, changes):
    quotes, trades = raw_feed(kind)
    options = {"snapshots": kind == "snapshots", "trade_offset": 0, "trade_window": 0.01}
    events = with_forecast(read_events([quotes, trades], **options), 1)
    parts = [("on_trade", trades), ("on_quote", quotes)][:: 1 if trades_first else -1]
    calls = [(row[0], method, row[1:]) for method, table in parts for row in table.rows()]
    calls += [(time, "on_signal", ("alpha", value)) for time, value in events.signals["alpha"].rows()]
    calls.sort(key=lambda call: call[0])
    tactic = tactic_of("network", **changes)
    tactic = replace(tactic, evidence={"feed": "consolidated" if kind == "other venues" else "complete"})
    assert actions_taken_alike(tactic, events, calls, "buy" if asks_often else "sell", asks_often) >= {1, 2}


def actions_taken_alike(tactic, events, calls, side, asks_often=False):
    """Play the replay beside a trader that is fed these calls, and hold it to the same observations and actions."""
    env = gym.make("LOBReplay-v1", config=tactic.config, data=events, side=side, markout=1)
    trader, calls, taken = agents.Trader(tactic), calls[::-1], set()
    market, sign = tactic.config.market, 1 if side == "buy" else -1

    def feed(until):
        while calls and calls[-1][0] <= until:
            time, method, arguments = calls.pop()
            getattr(trader, method)(time, *arguments)
            if asks_often and time < until:
                trader.order(time)

    for start in range(events.table["time"][0] + SECOND, events.table["time"][-1] - 8 * SECOND, 7 * SECOND):
        observation, now, ended = env.reset(options={"time": start})[0], start, False
        feed(start)
        book = events.table.filter(events.table["time"] <= start).row(-1, named=True)
        trader.start(start, side, 210)
        while not ended:
            feed(now)
            action, order = tactic.predict(observation)[0], trader.order(now)
            assert (order and order.kind) == KINDS[action]
            assert not order or order.size <= 70 * tactic.config.task.largest_order
            np.testing.assert_allclose(trader._observation[0], observation[: trader._observation.size], atol=1e-5)
            observation, _, ended, _, info = env.step(action)
            taken.add(int(action))
            now = start + round(info["time"] * SECOND)
            for fill in info["fills"]:
                time = start + round(fill["time"] * SECOND)
                price = (book["bid"] + book["ask"]) / 2 + fill["price"] * market.tick_size
                feed(time - (sign > 0))  # a fill may come before or after the trade that made it
                trader.on_fill(time, price, fill["lots"] * market.lot_size)
        assert trader.left == 0 and trader.order(now) is None
    return taken


def joining(**terms):
    trader = agents.Trader("join", **{"tick_size": 0.01, "horizon": 10} | terms)
    trader.on_quote(0, 25.0, 25.01, 300, 400)
    return trader


@pytest.mark.parametrize(("side", "prices"), [("buy", (25.0, 25.01, 25.03)), ("sell", (25.01, 25.0, 24.98))])
def test_it_follows_with_one_order_on_its_way_and_crosses_in_time_for_the_deadline(side, prices):
    trader = joining(latency=0.5)
    trader.start(0, side, 537)

    def price_after_move(seconds, price):
        bid = price if side == "buy" else price - 0.01
        trader.on_quote(round(seconds * SECOND), bid, bid + 0.01, 100, 100)
        return trader.order(round(seconds * SECOND)).price

    assert trader.order(0) == ("limit", side, prices[0], 537)
    assert [price_after_move(1, prices[1]), price_after_move(1.2, prices[2])] == [prices[1], prices[1]]
    assert trader.next_time == 1.5 * SECOND + 1 and trader.order(trader.next_time).price == prices[2]
    assert trader.order(9 * SECOND).kind == "limit" and trader.next_time == 9.5 * SECOND
    assert trader.order(trader.next_time) == ("market", side, None, 537) and trader.next_time is None


def test_with_no_quote_it_waits_and_then_finishes():
    trader = agents.Trader(tactic_of("model"))
    trader.start(0, "sell", 0.3)
    assert trader.order(5 * SECOND) is None and trader.order(6 * SECOND) == ("market", "sell", None, 0.3)
    trader.on_fill(7 * SECOND, 25, 0.1)
    assert trader.left == 0.2
    trader.on_fill(7 * SECOND, 25, 0.2)
    assert trader.order(7 * SECOND) is None


BAD = [
    ("on_quote", (1, float("nan"), 25.01, 1, 1), "bid = nan"),
    ("on_quote", (1, 25, 25.01, 1, -1), "ask_size = -1"),
    ("on_quote", (1.5, 25, 25.01, 1, 1), "time = 1.5"),
    ("on_trade", (1, "25", 1, None), "price = '25'"),
    ("on_trade", (1, 25, 1, "B"), "side = 'B'"),
    ("on_fill", (9 * SECOND, 25, 1e9), "more than the"),
    ("on_fill", (9 * SECOND, None, 1), "price = None"),
    ("on_signal", (1, "alpha", float("inf")), "value = inf"),
    ("start", (9 * SECOND, "buy", 0), "size = 0"),
    ("order", (None,), "time = None"),
]
STEP = st.tuples(
    st.sampled_from(["quote"] * 4 + ["again", "trade", "fill", "signal", "bad"]),
    st.integers(-300, 900),  # milliseconds later
    st.sampled_from([-3, -1, 0, 0, 0, 1, 2, 0.4]),  # ticks
    st.sampled_from([1, 1, 1, 0, -1, 3, 1.5]),  # the spread
    st.sampled_from([0, 1, 37, 100, 250.5, 10**6]),
)


@settings(max_examples=150)
@given(
    st.sampled_from(["join", "threshold", "signal", "model"]),
    st.sampled_from([0, 0.2]),
    st.sampled_from(["buy", "sell"]),
    st.sampled_from([1, 137, 210, 333.3]),
    st.lists(STEP, max_size=40),
)
def test_no_feed_makes_it_ask_for_a_bad_order(kind, latency, side, size, steps):
    trader, start = agents.Trader(tactic_of(kind, latency=latency)), 100 * SECOND
    trader.on_signal(0, "alpha", 1)
    trader.start(start, side, size)
    time, bid, left, quote, latest, top = start, 2500.0, size, None, 0, None
    for what, pause, move, spread, shares in steps:
        time += pause * 10**6
        if what in ("quote", "again"):
            bid += move
            quote = quote if what == "again" and quote else (time, bid / 100, (bid + spread) / 100, shares, 300)
            trader.on_quote(*quote)
            top = quote[1:3] if quote[0] >= latest and quote[3] else top
            top = (top[0], quote[2]) if quote[0] >= latest and top else top  # an ask counts with no bid too
            latest = max(latest, quote[0])
        elif what == "trade":
            trader.on_trade(time, (bid + move) / 100, shares, side if spread else None)
        elif what == "signal":
            trader.on_signal(time, "alpha", move)
        elif what == "fill":
            trader.on_fill(time, bid / 100, min(shares, left))
            left -= min(shares, left)
        else:
            (method, arguments, message), before = BAD[pause % len(BAD)], pickle.dumps(trader)
            with pytest.raises(InputError, match=message):
                getattr(trader, method)(*arguments)
            assert pickle.dumps(trader) == before
        if order := trader.order(time):
            assert order.side == side and 0 < order.size == pytest.approx(left)
        if order and order.kind == "limit":
            assert (order.price == round(order.price, 2) or order.price in top) and time < start + 6 * SECOND
            assert order.price < top[1] if side == "buy" else order.price > top[0]
    last = trader.order(start + 6 * SECOND)
    assert last == ("market", side, None, pytest.approx(left)) if left else last is None


def test_a_copy_works_another_order_on_the_same_signals():
    trader = joining()
    trader.start(0, "buy", 100)
    with pytest.raises(InputError, match="has 100 shares left"):
        trader.start(1, "sell", 100)
    other = copy.deepcopy(trader)
    other.stop()
    other.start(1, "sell", 50)
    assert (trader.order(1).price, other.order(1).price) == (25.0, 25.01)


@pytest.mark.filterwarnings("ignore:Only 0 trades")
def test_a_size_or_a_missing_signal_that_it_was_not_tuned_for_is_warned_of():
    with pytest.warns(ModelWarning, match="tuned for 210 shares"):
        agents.Trader(tactic_of("threshold")).start(0, "buy", 500)
    with pytest.warns(ModelWarning, match="needs the signal 'alpha'"):
        agents.Trader(with_planted_signal()).start(0, "buy", 100)
    for arguments, terms in ((("missing",), {}), (("join",), {"horizon": 5}), ((tuned(),), {"horizon": 5})):
        with pytest.raises(InputError, match="folder made by tune"):
            agents.Trader(*arguments, **terms)


def test_its_memory_does_not_grow():
    trader, sizes = agents.Trader(tactic_of("signal", latency=0.2)), []
    calls = feed_of(with_forecast(draining(seconds=1500), 1), trades_first=True)
    for part in (calls[:500], calls[500:]):
        for time, method, arguments in part:
            getattr(trader, method)(time, *arguments)
        sizes.append(len(pickle.dumps(trader)))
    assert sizes[1] < sizes[0] + 200


@pytest.mark.slow
def test_it_loads_neither_torch_nor_polars():
    code = f"""
import sys, agents
trader = agents.Trader({str(ROOT / "tests" / "stored" / "tactic-1-model.npz")!r})
trader.on_quote(0, 25.0, 25.01, 300, 400)
trader.start(0, "buy", 100)
trader.order(0)
print(sorted({{"torch", "polars"}} & set(sys.modules)))
"""
    assert python(code).stdout == "[]\n"
