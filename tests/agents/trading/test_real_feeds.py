"""`Trader` under what real feeds send: wrong times, markers, Decimals, and a tick that changes."""

import sys
from decimal import Decimal

import pytest
from tuning_markets import with_planted_signal

import agents
from lobenv import InputError, ModelWarning

pytestmark = pytest.mark.filterwarnings("error", "ignore:Only 0 trades")

SECOND = 10**9
NOW = 1_709_649_000 * SECOND


def working(name="join", side="buy", **terms):
    trader = agents.Trader(name, **{"tick_size": 0.01, "horizon": 60} | terms)
    trader.on_quote(NOW, 25.0, 25.01, 300, 400)
    trader.start(NOW, side, 500)
    trader.order(NOW)
    return trader


@pytest.mark.parametrize("ahead", [100, 3600, 86_400])
@pytest.mark.parametrize(("method", "arguments"), [("on_quote", (30, 30.01, 1, 1)), ("on_trade", (30, 1, "buy"))])
def test_one_stamp_from_the_future_is_dropped_with_a_warning(method, arguments, ahead):
    trader = working()
    getattr(trader, method)(NOW + ahead * SECOND, *arguments)
    assert trader.order(NOW + SECOND) == ("limit", "buy", 25.0, 500)
    with pytest.warns(ModelWarning, match="A message stamped 2024-03-0.* is ignored"):
        trader.on_quote(NOW + 2 * SECOND, 25.01, 25.02, 300, 400)
    assert trader.order(NOW + 2 * SECOND) == ("limit", "buy", 25.01, 500)


def test_a_fill_from_the_future_counts_and_moves_no_clock():
    trader = working()
    trader.on_fill(NOW + 86_400 * SECOND, 25, 100)
    assert trader.order(NOW + SECOND) == ("limit", "buy", 25.0, 400)


def test_asking_at_that_stamp_sends_no_silent_market_order():
    trader = working()
    with pytest.raises(InputError, match="long after the order's deadline"):
        trader.order(NOW + 86_400 * SECOND)
    assert trader.order(NOW + SECOND).kind == "limit"
    trader.on_quote(NOW + 200 * SECOND, 25, 25.01, 1, 1)
    with pytest.warns(ModelWarning, match="has leapt"):
        assert trader.order(NOW + 200 * SECOND).kind == "market"


def test_a_quiet_spell_is_no_fault():
    trader = working()
    trader.on_quote(NOW + 30 * SECOND, 25.02, 25.03, 300, 400)
    assert trader.order(NOW + 30 * SECOND).price == 25.02


@pytest.mark.parametrize(("unit", "divisor"), [("seconds", 10**9), ("milliseconds", 10**6), ("microseconds", 10**3)])
def test_times_in_another_unit_are_refused(unit, divisor):
    with pytest.raises(InputError, match=f"looks like {unit} since 1970.*by {divisor:,}"):
        agents.Trader("join", tick_size=0.01, horizon=60).on_quote(NOW // divisor, 25, 25.01, 1, 1)
    trader = working()
    with pytest.raises(InputError, match="long before the order's start"):
        trader.order(NOW // divisor)
    with pytest.warns(ModelWarning, match="all times are nanoseconds"):
        trader.on_quote(NOW // divisor, 25, 25.01, 1, 1)
    trader.stop()
    with pytest.raises(InputError, match="behind the feed"):
        trader.start(NOW // divisor, "buy", 1)


@pytest.mark.parametrize(("side", "price"), [("buy", 25.0), ("sell", 25.01)])
@pytest.mark.parametrize(
    "quote",
    [
        (25.0, -1, 300, 400),
        (-1, 25.01, 300, 400),
        (25.0, 0, 300, 400),
        (0, 25.01, 300, 400),
        (25.0, sys.float_info.max, 300, 0),
        (float("nan"), 25.01, 0, 400),
        (None, None, 0, 0),
    ],
)
def test_a_marker_for_an_empty_side_moves_no_order(quote, side, price):
    trader = working(side=side)
    trader.on_quote(NOW + SECOND, *quote)
    assert trader.order(NOW + SECOND) == ("limit", side, price, 500)


def test_a_spread_s_price_may_pass_through_zero():
    trader = agents.Trader("join", tick_size=0.25, horizon=60)
    trader.on_quote(NOW, 0.25, 0.5, 3, 4)
    trader.start(NOW, "sell", 1)
    for step, ask in enumerate((0.25, 0, -0.25, -1), 1):
        trader.on_quote(NOW + step, ask - 0.25, ask, 3, 4)
        assert trader.order(NOW + step).price == ask


@pytest.mark.parametrize("number", [float, Decimal])
def test_fills_with_eight_decimals_add_up_to_the_order(number):
    trader = agents.Trader("join", tick_size=number("0.0001"), horizon=60)
    trader.on_quote(NOW, *map(number, ("0.025", "0.0251", "3e6", "4e6")))
    trader.start(NOW, "buy", number("105000.37036944"))
    for size, left in (("40000.12345648", 65000.24691296), ("30000.12345648", 35000.12345648)):
        trader.on_fill(NOW, number("0.025"), number(size))
        assert trader.order(NOW) == ("limit", "buy", 0.025, left)
    trader.on_fill(NOW, number("0.025"), number("35000.12345648"))
    assert trader.order(NOW + 60 * SECOND) is None


def test_a_dear_price_is_the_one_that_was_quoted():
    trader = agents.Trader("join", tick_size=0.01, horizon=60)
    trader.start(NOW, "buy", 1)
    for cents in range(70_000_000, 70_001_000):
        trader.on_quote(NOW + cents, cents / 100, (cents + 1) / 100, 1, 1)
        assert trader.order(NOW + cents).price == cents / 100


@pytest.mark.parametrize(("step", "told"), [(0.001, "off the grid of 0.01"), (0.05, "steps of 0.05 or more")])
def test_on_another_tick_it_warns_and_joins_the_quoted_price(step, told):
    trader = working("wait")
    with pytest.warns(ModelWarning, match=f"at the price 2[56].*, on 2024-03-05T14:30:.*{told}") as caught:
        for index in range(1, 48):
            trader.on_quote(NOW + index, bid := round(25 + index * step, 3), round(bid + step, 3), 300, 400)
    trader.stop()
    trader.start(NOW + 50, "buy", 100)
    assert len(caught) == 1 and trader.order(NOW + 50) == ("limit", "buy", bid, 100)


def test_a_new_trader_reads_a_signal_on_the_scale_of_the_tuning_data():
    kinds = []
    for value in (50.008, 49.992):  # nearly four deviations from the mean
        trader = agents.Trader(with_planted_signal())
        trader.on_quote(NOW, 25.0, 25.01, 300, 400)
        trader.on_signal(NOW + 86_400 * SECOND, "alpha", 50)  # which must not hold up the next
        trader.on_signal(NOW, "alpha", value)
        trader.start(NOW, "buy", 100)
        kinds.append(trader.order(NOW).kind)
    assert kinds == ["market", "limit"]


def test_twap_sends_its_clips_at_an_even_pace():
    trader, sent = working("twap", clip=200), []
    while time := trader.next_time:
        if order := trader.order(time):
            sent.append((round((time - NOW) / SECOND), order.kind, order.size))
            trader.on_fill(time, 25.01, order.size)
    assert sent == [(24, "market", 200), (48, "market", 200), (60, "market", 100)]
