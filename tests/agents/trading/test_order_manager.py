"""`OrderManager` against a made-up venue at random, and then one situation at a time."""

import copy
import random
from collections import Counter

import pytest
from cases import python
from made_up_venue import SECOND, Habits, MadeUpVenue

from agents import OrderManager, Tactic, Trader, VenueRules
from agents.trading.candidates import BASELINES, JOIN, ThresholdRule
from lobenv import InputError, load_config

MS = SECOND // 1000
RESTLESS = ThresholdRule(-0.3, 0.7)


def trader_of(choice=JOIN, **terms):
    terms = {"tick_size": 0.01, "lot_size": 100, "quantity": 10, "horizon": 10, "interval": 1, "latency": 0.05} | terms
    return Trader(Tactic(load_config("price-taker", **terms), choice, None, JOIN, {}))


def random_case(seed, trader):
    draw = random.Random(seed)
    step = draw.choice([1, 1, 100, 0.001])
    rules = VenueRules(
        size_step=step,
        min_size=draw.choice([0, 0, 2 * step]),
        collar=draw.choice([0, 5, 20]),
        can_amend=draw.random() < 0.5,
        max_requests=draw.choice([2, 5, 20]),
        overtime=60,
    )
    habits = Habits(
        delay=draw.choice([0, 0.03, 0.5, 1.5]),
        reorders=draw.random() < 0.6,
        refuses=draw.choice([0, 0.3, 1]),
        loses=draw.choice([0, 0.3]),
        calms_at=draw.choice([5, 25]),
        band=draw.choice([2, 100]),
    )
    manager = OrderManager(copy.deepcopy(trader), rules)
    parents = [
        manager.start(draw.randrange(3 * SECOND), draw.choice(["buy", "sell"]), draw.randint(2, 10) * step)
        for _ in range(draw.randint(1, 3))
    ]
    return MadeUpVenue(manager, habits, seed), parents, draw


def test_it_never_has_too_much_working_keeps_its_pace_and_finishes_whenever_the_venue_allows():
    """The venue checks each request's size, price and pace as it is sent."""
    seen, traders = Counter(), [trader_of(JOIN), trader_of(RESTLESS), trader_of(BASELINES["twap_join"], clip=2)]
    for seed in range(300):
        venue, parents, _ = random_case(seed, traders[seed % len(traders)])
        venue.run(200)
        assert venue.manager.is_done and not venue.book, seed
        for parent in parents:
            assert venue.steps(parent.filled) == venue.traded[parent], seed
            assert venue.habits.reorders or parent.filled <= parent.size, seed
            assert not parent.left or (parent.left < venue.rules.min_size and parent.reason), seed
        seen += venue.seen
    kinds = ("reject", "lost", "amend", "fill after its cancel", "more working than is left")
    assert min(seen[kind] for kind in kinds) >= 5, seen


def test_a_limit_price_or_a_stop_at_any_moment_leaves_nothing_working_and_a_reason():
    reasons, trader = Counter(), trader_of(RESTLESS)
    for seed in range(60):
        venue, parents, draw = random_case(seed, trader)
        side, limit = draw.choice([("buy", 24.9), ("buy", 25.0), ("sell", 25.015)])
        limited = venue.manager.start(0, side, 5 * venue.rules.size_step, limit)
        venue.at(stopped_at := draw.randrange(12 * SECOND), parents[0].stop)
        venue.run(200)
        assert venue.manager.is_done and not venue.book, seed
        after = {sent.action for time, sent in venue.sent if time > stopped_at and is_of(venue, sent, parents[0])}
        assert after <= {"cancel"}, seed
        assert all(bool(parent.left) == bool(parent.reason) for parent in (limited, *parents)), seed
        reasons.update([limited.reason, parents[0].reason])
    assert reasons["it was cancelled"] > 10
    assert reasons["60 s after the deadline, the market was beyond the limit price"] > 5


def is_of(venue, request, parent):
    return venue.manager.parent_of(request.order_id) is parent


def started(side="buy", size=300, limit=None, trader=None, bid=25.00, **rules):
    manager = OrderManager(trader or trader_of(), VenueRules(**rules))
    manager.on_quote(0, bid, bid + 0.01, 700, 300)
    return manager, manager.start(0, side, size, limit)


def resting(**options):
    manager, parent = started(**options)
    manager.requests(0)
    manager.on_accept(50 * MS, 1)
    return manager, parent


def asked(manager, time):
    return [(action, order_id, price, size) for action, order_id, _, price, size in manager.requests(time)]


def until_done(manager, answer):
    """Every request with its time, when the manager is woken by its timer alone."""
    time, sent = 0, []
    while time is not None:
        while requests := manager.requests(time):
            sent += [(time, request) for request in requests]
            for request in requests:
                answer(time, request)
        time = manager.next_time
    return sent


def test_it_cancels_and_waits_before_it_sends_anew_with_what_is_then_left():
    manager, _ = resting()
    manager.on_quote(SECOND, 25.01, 25.02, 700, 300)
    assert asked(manager, SECOND) == [("cancel", 1, 25.00, 300)]
    manager.on_fill(1020 * MS, 1, 25.00, 120)
    assert asked(manager, 1040 * MS) == []
    manager.on_cancel(1050 * MS, 1)
    assert asked(manager, 1050 * MS) == [("new", 2, 25.01, 180)]


@pytest.mark.parametrize(
    ("can_amend", "expected"),
    [
        (False, [(0, "new", 25.0), (9900, "cancel", 25.0), (9950, "new", 25.06)]),
        (True, [(0, "new", 25.0), (9950, "amend", 25.06)]),
    ],
)
def test_the_last_order_is_sent_one_latency_before_the_deadline(can_amend, expected):
    manager, _ = started(can_amend=can_amend)
    sent = []
    for time in range(10_000):
        for when, action, _ in sent:
            if when + 50 == time:
                (manager.on_cancel if action == "cancel" else manager.on_accept)(time * MS, 1)
        sent += [(time, request.action, request.price) for request in manager.requests(time * MS)]
    assert sent == expected


@pytest.mark.parametrize("is_answered", [True, False])
def test_after_an_amendment_fails_it_cancels_and_amends_no_more(is_answered):
    manager, _ = resting(can_amend=True)
    manager.on_quote(SECOND, 25.01, 25.02, 700, 300)
    assert asked(manager, SECOND) == [("amend", 1, 25.01, 300)]
    if is_answered:
        manager.on_reject(1050 * MS, 1, "amend", "not offered")
    assert asked(manager, 4 * SECOND) + asked(manager, 5 * SECOND) == [("cancel", 1, 25.00, 300)]
    manager.on_cancel(5 * SECOND, 1)
    assert asked(manager, 5 * SECOND) == [("new", 2, 25.01, 300)]
    manager.on_accept(5 * SECOND, 2)
    manager.on_quote(6 * SECOND, 25.02, 25.03, 700, 300)
    assert asked(manager, 6 * SECOND) == [("cancel", 2, 25.01, 300)]


def test_a_lasting_refusal_is_met_ever_more_slowly_and_then_reported():
    manager, parent = started()
    sent = until_done(manager, lambda time, request: manager.on_reject(time, request.order_id, "new", "no cash"))
    assert [time // MS for time, _ in sent[:5]] == [0, 100, 300, 700, 1500] and len(sent) < 20
    assert str(parent) == (
        "Bought 0 of 300. Stopped with 300 left: 30 s after the deadline, the venue refused the order (no cash)."
    )


def test_the_collar_narrows_until_the_venue_takes_the_price():
    manager, _ = started(collar=8)

    def answer(time, request):
        if request.action == "cancel":
            manager.on_cancel(time, request.order_id)
        elif request.price > 25.03:
            manager.on_reject(time, request.order_id, "new", "outside the band")
        elif request.price > 25.00:
            manager.on_fill(time, request.order_id, 25.01, request.size)
        else:
            manager.on_accept(time, request.order_id)

    assert [sent.price for _, sent in until_done(manager, answer) if sent.action == "new"] == [
        25.0,
        25.09,
        25.05,
        25.03,
    ]


@pytest.mark.parametrize(
    ("side", "bid", "price"), [("sell", 0.03, 0.01), ("sell", 0.6, 0.55), ("sell", -0.03, -0.08), ("buy", 0.03, 0.09)]
)
def test_the_collar_takes_no_positive_price_to_zero(side, bid, price):
    manager, _ = started(side, bid=bid, trader=trader_of(ThresholdRule(-1, -1)))
    assert asked(manager, 0) == [("new", 1, price, 300)]


def test_a_venue_that_never_answers_gets_no_second_order_and_the_doubt_is_told():
    manager, parent = started()
    sent = [request.action for time in range(0, 60 * SECOND, 10 * MS) for request in manager.requests(time)]
    assert sent[0] == "new" and set(sent[1:]) == {"cancel"} and len(sent) < 20 and not parent.is_done
    assert str(parent).endswith("the venue did not answer. Order 1 may still be working, for 300.")


def test_a_fill_after_the_cancel_counts_even_when_it_is_one_too_many():
    manager, parent = resting()
    deadline = 10 * SECOND
    manager.requests(deadline)
    manager.on_cancel(deadline, 1)
    manager.requests(deadline)
    manager.on_fill(deadline, 2, 25.01, 300)
    manager.on_fill(deadline - 1, 1, 25.00, 100)
    assert str(parent) == "Bought 400 of 300 at 25.0075. The venue reported a fill after it had confirmed the cancel."


def test_a_remainder_under_the_minimum_keeps_its_order_until_the_end():
    manager, parent = resting(min_size=100)
    manager.on_fill(SECOND, 1, 25.00, 270)
    manager.on_quote(2 * SECOND, 25.01, 25.02, 700, 300)
    sent = until_done(manager, lambda time, request: manager.on_cancel(time, 1))
    assert [(time, request.action) for time, request in sent] == [(40 * SECOND, "cancel")]
    assert parent.left == 30 and parent.reason.endswith("that is less than the venue's smallest order")


@pytest.mark.parametrize(
    ("rules", "wanted", "left", "size"),
    [
        ({"size_step": 100}, 250, 250, 200),
        ({"size_step": 0.1}, 0.1 + 0.2, 0.3, 0.3),
        ({"min_size": 100}, 30, 500, 100),
        ({"min_size": 100}, 500, 530, 430),
        ({"min_size": 100}, 120, 150, 150),
        ({"min_value": 100}, 3, 3, 0),
        ({"min_value": 100}, 4, 4, 4),
    ],
)
def test_a_size_is_one_that_the_venue_takes_and_leaves_one_that_it_takes(rules, wanted, left, size):
    assert VenueRules(**rules).fit(wanted, left, 25.0) == size


def test_the_horizon_begins_at_the_first_quote_with_both_sides():
    manager = OrderManager(trader_of())
    manager.start(0, "buy", 300)
    manager.on_quote(SECOND, 25.00, 0, 700, 0)
    assert asked(manager, 50 * SECOND) == [] and manager.next_time is None
    manager.on_quote(60 * SECOND, 25.00, 25.01, 700, 300)
    assert asked(manager, 60 * SECOND) == [("new", 1, 25.00, 300)]


class Spy(Trader):
    def on_quote(self, time, *quote):
        self.last = quote
        super().on_quote(time, *quote)


def test_own_orders_are_taken_out_of_a_live_feed_whichever_of_quote_and_answer_comes_first():
    spy = Spy("join", tick_size=0.01, horizon=10, latency=0.05)
    manager, parent = started(trader=spy, feed_has_own_orders=True)
    manager.requests(0)

    def others(time, bid, size):
        manager.on_quote(time * MS, bid, 25.01, size, 300)
        return pytest.approx((spy.last[0], spy.last[2]))

    assert others(20, 25.00, 750) == (25.00, 750)  # still on its way
    assert others(50, 25.00, 1050) == (25.00, 750)  # shown before it is acknowledged
    manager.on_accept(50 * MS, 1)
    manager.on_fill(300 * MS, 1, 25.00, 100)
    assert others(200, 25.00, 900) == (25.00, 600)  # the feed is behind the fill
    assert others(300, 25.00, 250) == (25.00, 50)
    assert others(400, 25.00, 200) == (24.99, 50)  # alone
    assert others(450, 25.00, 600) == (25.00, 400)
    parent.stop()
    manager.requests(500 * MS)
    assert others(550, 25.00, 400) == (25.00, 400)  # gone before the cancel is confirmed
    manager.on_cancel(550 * MS, 1)
    assert others(600, 25.00, 500) == (25.00, 500)


@pytest.mark.parametrize(
    ("call", "named"),
    [
        (lambda manager: manager.start(0, "hold", 1), "side"),
        (lambda manager: manager.start(0, "buy", 0), "size"),
        (lambda manager: manager.start(0, "buy", 1, float("nan")), "limit_price"),
        (lambda manager: manager.on_quote(1, float("nan"), 25.01, 1, 1), "bid"),
        (lambda manager: manager.on_fill(1, 7, 25.0, 1), "order_id"),
        (lambda manager: manager.on_fill(1, 1, 25.0, -1), "size"),
        (lambda manager: manager.on_fill(1.5, 1, 25.0, 1), "time"),
        (lambda manager: manager.on_reject(1, 1, "submit"), "action"),
        (lambda manager: OrderManager("join"), "trader"),
        (lambda manager: VenueRules(size_step=0), "size_step"),
        (lambda manager: VenueRules(can_amend="no"), "can_amend"),
    ],
)
def test_bad_input_is_named_and_changes_nothing(call, named):
    manager, parent = resting()
    with pytest.raises(InputError, match=f"^{named} = "):
        call(manager)
    assert (parent.left, parent.working, manager.requests(SECOND)) == (300, 300, [])


def test_it_loads_neither_torch_nor_polars():
    code = """
import sys
from agents import OrderManager, Trader
manager = OrderManager(Trader("join", tick_size=0.01, horizon=60))
manager.on_quote(0, 25.00, 25.01, 300, 400)
manager.start(0, "buy", 500)
print(len(manager.requests(0)), sorted({"torch", "polars"} & set(sys.modules)))
"""
    assert python(code).stdout.strip() == "1 []"


@pytest.mark.filterwarnings("ignore:The tick size has changed")
@pytest.mark.parametrize(("side", "resting", "crossing"), [("buy", 0.977, 1.028), ("sell", 0.978, 0.927)])
def test_on_a_finer_tick_it_rests_at_the_quoted_price_and_crosses_from_it(side, resting, crossing):
    manager = OrderManager(Trader("join", tick_size=0.01, horizon=5))
    manager.on_quote(0, 0.977, 0.978, 300, 400)
    manager.start(0, side, 100)
    assert manager.requests(0)[0].price == resting
    manager.on_accept(1, 1)
    manager.on_quote(2, -1, float("nan"), 300, 0)
    assert manager.requests(5 * SECOND)[0].action == "cancel"
    manager.on_cancel(5 * SECOND, 1)
    assert manager.requests(5 * SECOND)[0].price == crossing


def test_a_clip_s_fill_that_is_reported_late_brings_no_decision_of_the_past():
    trader = trader_of(BASELINES["cross"], clip=2)
    trader.on_quote(0, 25.00, 25.01, 700, 300)
    trader.start(0, "buy", 1000)
    assert trader.order(0).size == trader.order(3500 * MS).size == 200
    trader.on_fill(50 * MS, 25.01, 200)
    assert (trader.order(3500 * MS), trader.next_time) == (None, 4 * SECOND)
