"""The fill rules on made-up tapes with known answers. A tick is 1, a lot is 100, and times are milliseconds."""

from dataclasses import replace

import gymnasium as gym
import numpy as np
import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from replayed_markets import FIRST, config_of
from vendor_files import OPEN, events_of, random_stream, stream_of

from lobenv import decode

CANCEL, LIMIT, MARKET = range(3)


def mirrored(stream):
    sides = (("bid", "ask"), ("ask", "bid"))
    swapped = {name.replace(a, b): name for a, b in sides for name in stream.columns if name.startswith(a)}
    return stream.with_columns(**swapped).with_columns(bid=21 - pl.col("bid"), ask=21 - pl.col("ask"))


@pytest.fixture(params=["buy", "sell"])
def play(request):
    """Play actions, the last one repeated, over a buyer's tape or its mirror image. Prices come back as a buyer's."""

    def run(rows, actions=(LIMIT,), flags=None, market=None, unseen=None, between=(), version=0, **task):
        rows = [FIRST, *rows]
        stream = stream_of([*rows, (20_000, *FIRST[1:]), (60_000, *FIRST[1:])])
        for name, row in (flags or {}).items():
            stream = stream.with_columns((pl.int_range(pl.len()) == row).alias(name))
        for row, shares in (unseen or {}).items():
            stream = stream.with_columns(bid_unseen=(pl.int_range(pl.len()) == row) * float(shares), ask_unseen=0.0)
        stream = events_of(stream).table
        sign, data = (1, stream) if request.param == "buy" else (-1, mirrored(stream))
        trades = [(OPEN + ms * 10**6, price if sign > 0 else 21 - price, float(size)) for ms, price, size in between]
        frame = pl.DataFrame(trades, ["time", "price", "size"], orient="row") if trades else None
        config, events = config_of(**market or {}), replace(events_of(data), snapshot_trades=frame)
        env = gym.make(f"LOBReplay-v{version}", config=config, data=events, markout=10, side=request.param, **task)
        env.reset(options={"time": OPEN})
        fills, states, total, ended = [], [], 0.0, False
        while not ended:
            observation, reward, ended, _, info = env.step(actions[min(len(states), len(actions) - 1)])
            fills += [(fill["time"], fill["lots"], sign * fill["price"], fill["reason"]) for fill in info["fills"]]
            states.append(decode(env.unwrapped.config, observation[: 9 + env.unwrapped.config.task.tracks_gain]))
            total += reward
        return fills, states, info | {"return": total}

    return run


def test_trades_take_the_queue_ahead_before_the_order(play):
    rows = [(100, 10, 11, 800, 400, 0, 0), (1200, 10, 11, 500, 400, 300, 0), (2300, 10, 11, 400, 400, 100, 0)]
    fills, states, info = play(rows)
    assert [(state.ahead, state.resting, state.behind) for state in states[:2]] == [(3, 1, 5), (0, 1, 5)]
    assert fills == [(2.3, 1, -0.5, "limit")]
    assert (info["shortfall"], info["markout"], info["execution_time"]) == (-0.5, 0.5, 2.3)


def test_a_trade_s_own_fall_is_not_counted_again_as_a_cancellation(play):
    rows = [(100, 10, 11, 200, 400, 100, 0), (200, 10, 11, 500, 400, 0, 0), (300, 10, 11, 300, 400, 200, 0)]
    assert [fill[3] for fill in play(rows)[0]] == ["deadline"]


def test_cancellations_come_from_behind_first(play):
    _, states, _ = play([(100, 10, 11, 500, 400, 0, 0), (1100, 10, 11, 300, 400, 0, 0), (2100, 10, 11, 200, 400, 0, 0)])
    assert [(state.ahead, state.behind) for state in states[:3]] == [(3, 2), (3, 0), (2, 0)]


@pytest.mark.parametrize(("flag", "reason"), [(None, "limit"), ("bid_switched", "deadline"), ("bridged", "deadline")])
def test_a_fall_that_is_no_order_does_not_advance_the_order(play, flag, reason):
    rows = [(100, 10, 11, 100, 400, 0, 0), (200, 10, 11, 600, 400, 0, 0), (300, 10, 11, 400, 400, 200, 0)]
    assert [fill[3] for fill in play(rows, flags={flag: 1} if flag else None)[0]] == [reason]


def test_a_lot_is_filled_in_parts_and_the_deadline_takes_the_rest(play):
    rows = [(100, 10, 11, 900, 400, 0, 0), (200, 10, 11, 475, 400, 425, 0)]
    fills, states, info = play(rows, quantity=2, market={"maker_fee": -0.2, "taker_fee": 0.4}, waiting_cost=0.01)
    assert fills == [(0.2, 1.25, -0.5, "limit"), (4, 0.75, 0.5, "deadline")]
    assert (states[0].left, states[0].resting) == (1, 1)
    assert info["shortfall"] == pytest.approx(1.25 * -0.7 + 0.75 * 0.9)
    assert info["return"] == pytest.approx(-info["shortfall"] - 0.01 * 2 * 4)


@pytest.mark.parametrize(
    ("then", "fill"),
    [
        ((300, 9, 10, 500, 100, 0, 0), (0.3, 1, -0.5, "limit")),  # the ask comes down to the order
        ((300, 9, 11, 400, 400, 100, 0), (0.3, 1, -0.5, "limit")),  # a trade goes through its price
        ((300, 10, 11, 200, 400, 0, 0), (4, 1, 0.5, "deadline")),  # a refill
    ],
)
def test_an_order_left_alone_waits_for_a_seller(play, then, fill):
    assert play([(200, 9, 11, 500, 400, 300, 0), then])[0] == [fill]


def test_the_order_follows_the_bid_to_the_back_once_the_instant_is_over(play):
    rows = [(100, 10, 12, 300, 500, 0, 400), (200, 11, 12, 100, 500, 0, 0), (200, 11, 12, 400, 500, 0, 0)]
    fills, states, _ = play([*rows, (300, 11, 12, 900, 500, 0, 0), (1500, 11, 12, 400, 500, 500, 0)])
    assert (states[0].ahead, states[0].behind, fills) == (4, 5, [(1.5, 1, 0.5, "limit")])


def test_withdrawing_loses_the_place(play):
    fills, states, _ = play([(100, 10, 11, 800, 400, 0, 0), (2500, 10, 11, 300, 400, 500, 0)], (LIMIT, CANCEL, LIMIT))
    assert [(state.ahead, state.resting) for state in states[:3]] == [(3, 1), (8, 0), (3, 1)]
    assert fills[0][3] == "deadline"


def test_a_market_order_pays_impact_past_the_shown_size_and_is_marked_out_later(play):
    rows = [(500, 10, 11, 300, 150, 0, 0), (10_900, 12, 13, 100, 100, 0, 0), (11_100, 5, 6, 100, 100, 0, 0)]
    fills, _, info = play(rows, (CANCEL, MARKET), quantity=2, market={"impact": 0.5})
    assert fills == [(1, 2, 0.75, "market")]
    assert info["markout"] == info["gain"] == info["return"] == 2 * (2 - 0.75)
    assert play(rows, (CANCEL, MARKET), benchmark="arrival", utility="loss_averse", aversion=3)[2]["return"] == -1.5


def test_decisions_skip_a_regeneration_and_may_follow_events(play):
    rows = [(500, 9, 11, 500, 400, 0, 0), (2500, 9, 10, 500, 100, 0, 0), (2500, 9, 10, 500, 200, 0, 0)]
    assert [state.time_left for state in play(rows, (CANCEL,))[1]] == [1, 0]
    assert [state.time_left for state in play(rows, (CANCEL,), decisions="event")[1]] == [1.5, 1, 0]


def test_a_late_action_of_a_pegged_order_meets_the_book_as_it_is_then(play):
    rows = [(200, 11, 12, 500, 400, 0, 0), (600, 11, 12, 900, 400, 0, 0), (1100, 11, 12, 300, 400, 600, 0)]
    assert play(rows, (MARKET,), latency=0.3)[0] == [(0.3, 1, 1.5, "market")]
    fills, states, _ = play(rows, (LIMIT, CANCEL), latency=0.3, pegged=True)  # the cancel comes too late
    assert (states[0].ahead, states[0].behind, fills) == (5, 4, [(1.1, 1, 0.5, "limit")])
    assert play([], (CANCEL, MARKET), latency=0.3, horizon=1.3)[0] == [(1.3, 1, 0.5, "deadline")]


def test_following_the_bid_takes_the_latency_unless_the_order_is_pegged(play):
    rows = [(1000, 11, 12, 100, 400, 0, 0), (1100, 11, 12, 900, 400, 0, 0), (1200, 11, 12, 700, 400, 200, 0)]
    assert play(rows, latency=0.5, pegged=True)[0] == [(1.2, 1, 0.5, "limit")]
    fills, states, _ = play([*rows, (1600, 11, 12, 900, 400, 0, 0)], latency=0.5)
    assert fills[0][3] == "deadline" and (states[1].ahead, states[1].behind) == (7, 2)


@pytest.mark.parametrize(("sold", "fills"), [(500, []), (550, [(1.2, 0.5, -0.5, "limit")])])
def test_the_old_order_can_fill_while_the_new_one_is_on_its_way(play, sold, fills):
    """200 at the better bid, and the 300 ahead at the old one, are served first."""
    rows = [(900, 10, 12, 800, 400, 0, 0), (1000, 11, 12, 200, 400, 0, 0), (1200, 10, 12, 100, 400, sold, 0)]
    assert play([*rows, (1300, 11, 12, 900, 400, 0, 0)], latency=0.5)[0][:-1] == fills


def test_trades_at_a_better_bid_do_not_reach_the_order(play):
    rows = [(1000, 11, 12, 100, 400, 0, 0), (1200, 11, 12, 900, 400, 5000, 0)]
    assert [fill[3] for fill in play(rows, latency=0.5)[0]] == ["deadline"]


def test_an_order_lands_at_the_price_that_was_seen(play):
    rows = [(100, 10, 11, 500, 400, 0, 0), (200, 11, 12, 100, 400, 0, 0), (400, 10, 11, 700, 400, 0, 0)]
    assert play([*rows, (500, 10, 11, 150, 400, 550, 0)], latency=0.3)[0][0] == (0.5, 0.5, -0.5, "limit")


def test_an_order_that_lands_at_the_ask_takes_it_and_pays_the_taker_s_fee(play):
    rows, market = [(100, 8, 9, 300, 60, 0, 0), (400, 8, 9, 300, 100, 0, 0)], {"taker_fee": 0.25}
    fills, _, info = play(rows, latency=0.3, market=market)
    assert fills == [(0.3, 0.6, -1.5, "market"), (0.4, 0.4, -0.5, "limit")]
    assert info["shortfall"] == pytest.approx(0.6 * -1.25 + 0.4 * -0.5)


def test_a_bid_that_falls_at_a_wide_spread_fills_nothing(play):
    rows = [(100, 10, 12, 300, 400, 0, 0), (200, 9, 11, 300, 400, 0, 0)]
    assert [fill[3] for fill in play(rows, version=1, market={"spread": 2})[0]] == ["deadline"]


def test_a_refill_between_two_snapshots_hides_no_fill(play):
    fills, states, _ = play([(500, 10, 11, 600, 400, 200, 0), (1500, 10, 11, 600, 400, 200, 0)])
    assert (states[0].ahead, states[0].behind, fills) == (1, 5, [(1.5, 1, -0.5, "limit")])


@pytest.mark.parametrize(
    ("between", "lots", "ahead"),
    [
        pytest.param([(200, 10, 140)], 0, 2, id="at the bid"),
        pytest.param([(200, 10, 100), (500, 9, 40)], 0.4, 0, id="through it"),
        pytest.param([(200, 9, 140)], 1, 0, id="for more than is left"),
        pytest.param([(0, 9, 40), (200, 10, 140)], 0, 2, id="before the last snapshot"),
    ],
)
def test_a_trade_below_the_order_between_two_snapshots_fills_it(play, between, lots, ahead):
    fills, states, _ = play([(500, 10, 11, 600, 400, 140, 0)], between=between)
    assert (sum(fill[1] for fill in fills if fill[3] == "limit"), states[0].ahead * (lots < 1)) == (lots, ahead)


@pytest.mark.parametrize(("price", "lots"), [(9, 0.4), (10, 0.4), (10.5, 0)])
def test_so_does_one_inside_the_spread_that_reaches_an_order_that_rests_alone(play, price, lots):
    fills, *_ = play([(500, 8, 11, 600, 400, 0, 0), (1500, 8, 11, 600, 400, 0, 0)], between=[(900, price, 40)])
    assert [fill[:2] for fill in fills if fill[3] == "limit"] == ([(1.5, lots)] if lots else [])


def test_generous_fills_count_the_trades_that_no_fall_shows(play):
    rows = [(500, 10, 11, 400, 400, 0, 0)]
    assert [play(rows, unseen={1: 400}, generous=generous)[0][0][3] for generous in (False, True)] == [
        "deadline",
        "limit",
    ]


@pytest.mark.parametrize(("impact", "ticks"), [(0, 2), (0.1, 2), (1, 6)])
def test_each_lot_that_the_ask_lacks_costs_at_least_a_tick_more(play, impact, ticks):
    rows = [(100, 10, 11, 1200, 100, 0, 0), (200, 10, 11, 200, 100, 1000, 0)]
    (_, filled, *_), (_, lots, price, _) = play(rows, (LIMIT, MARKET), quantity=10, market={"impact": impact})[0]
    assert (filled, lots, lots * (price - 0.5)) == (7, 3, pytest.approx(ticks))


def test_v1_skips_no_decision(play):
    rows = [(500, 9, 11, 500, 400, 0, 0), (2500, 9, 10, 500, 100, 0, 0)]
    assert [state.time_left for state in play(rows, (CANCEL,), version=1)[1]] == [3, 2, 1, 0]


def test_one_order_is_on_its_way_at_a_time_and_the_next_follows_as_it_lands(play):
    """Sent for 11 at 1 s, it lands at 1.5 s, and only then is it sent for 12."""
    rows = [(1000, 11, 13, 100, 400, 0, 0), (1100, 12, 13, 100, 400, 0, 0), (1800, 12, 13, 900, 400, 0, 0)]
    trades = [(1900, 12, 13, 700, 400, 200, 0), (2100, 12, 13, 1700, 400, 0, 0), (2500, 12, 13, 900, 400, 800, 0)]
    assert play([*rows, *trades], latency=0.5, interval=4)[0] == [(2.5, 1, 1.5, "limit")]


def test_an_order_that_lands_inside_the_spread_has_nothing_ahead(play):
    rows = [(100, 9, 11, 900, 400, 0, 0), (500, 9, 11, 800, 400, 100, 0)]
    assert play(rows, latency=0.3)[0] == [(0.5, 1, -0.5, "limit")]


def test_an_order_that_lands_under_the_bid_is_behind_what_was_last_seen_at_its_price(play):
    rows = [(100, 10, 12, 500, 400, 0, 0), (200, 11, 12, 100, 400, 0, 0), (400, 10, 12, 900, 400, 0, 0)]
    assert play([*rows, (500, 10, 12, 350, 400, 550, 0)], latency=0.3)[0][0] == (0.5, 0.5, -0.5, "limit")
    rows[2] = (400, 10, 12, 200, 400, 0, 0)  # no more can be ahead than the queue shows when it is the best again
    assert play([*rows, (500, 10, 12, 100, 400, 250, 0)], latency=0.3)[0][0] == (0.5, 0.5, -0.5, "limit")


def test_an_order_lands_after_the_quotes_of_its_instant(play):
    assert play([(300, 10, 11, 700, 400, 0, 0), (400, 10, 11, 900, 400, 0, 0)], latency=0.3)[1][0].ahead == 7


def test_an_ask_that_comes_down_to_the_order_gives_only_its_own_shares_and_each_of_them_once(play):
    rows = [(200, 9, 10, 500, 150, 300, 0), (300, 9, 10, 600, 150, 0, 0), (400, 9, 10, 600, 250, 0, 0)]
    assert play(rows, quantity=5, version=1)[0][:2] == [(0.2, 1.5, -0.5, "limit"), (0.4, 1, -0.5, "limit")]
    assert play(rows, quantity=5, pegged=True)[0] == [(0.2, 5, -0.5, "limit")]


def test_an_ask_that_has_gone_and_come_back_is_new(play):
    rows = [(200, 9, 10, 500, 100, 300, 0), (300, 9, 11, 500, 100, 0, 0), (400, 9, 10, 500, 100, 0, 0)]
    assert [fill[:2] for fill in play(rows, quantity=5, version=1)[0][:2]] == [(0.2, 1), (0.4, 1)]


def test_a_market_order_walks_levels_as_deep_as_those_that_showed_when_the_price_gave_way(play):
    """The bid and the ask each uncover 200 shares. So 4 lots cost the ask, 2 a tick more, 2 two and 1 three."""
    rows = [(5000, 9, 11, 200, 400, 0, 0), (6000, 9, 12, 200, 200, 0, 0)]
    (_, lots, price, _), *_ = play(rows, (MARKET,), quantity=9)[0]
    assert (lots, lots * (price - 0.5)) == (9, pytest.approx(2 * 1 + 2 * 2 + 1 * 3))


def test_quick_clips_in_a_book_that_stands_still_cost_what_one_order_would(play):
    rows = [(5000, 9, 11, 200, 400, 0, 0), (6000, 9, 12, 200, 200, 0, 0)]
    at_once, in_clips = (play(rows, (MARKET,), quantity=9, clip=clip, interval=0.25) for clip in (9, 1))
    assert len(in_clips[0]) == 9 and in_clips[2]["shortfall"] == pytest.approx(at_once[2]["shortfall"])


def test_shares_that_join_the_ask_are_there_for_the_next_clip(play):
    fills, *_ = play([(500, 10, 11, 300, 600, 0, 0)], (MARKET,), quantity=8, clip=4, version=1)
    assert [fill[2] for fill in fills] == [0.5, pytest.approx(0.5 + 2 / 4)]


def test_a_filled_clip_waits_for_a_decision_and_then_joins_at_the_back(play):
    rows = [(100, 10, 11, 900, 400, 0, 0), (200, 10, 11, 200, 400, 700, 0), (500, 10, 11, 500, 400, 0, 0)]
    fills, states, info = play([*rows, (1500, 10, 11, 800, 400, 0, 0)], quantity=5, clip=2, inventory_cost=0.1)
    assert fills == [(0.2, 2, -0.5, "limit"), (4, 3, 0.5, "deadline")]
    assert [(state.ahead, state.resting, state.left) for state in states[:2]] == [(5, 0, 3), (5, 2, 3)]
    assert info["return"] == pytest.approx(-0.5 - 0.1 * (5**2 * 0.2 + 3**2 * 3.8))


@settings(max_examples=60)
@given(st.integers(0, 10**6), st.sampled_from([None, 7]), st.sampled_from([0, 0.3]), st.sampled_from(["buy", "sell"]))
def test_no_order_gets_more_at_a_price_than_was_sold_or_offered_there(seed, clip, latency, side):
    events, rng = events_of(random_stream(600)), np.random.default_rng(seed)
    terms = {"quantity": 60, "clip": clip, "latency": latency, "side": side, "horizon": 12, "markout": 1}
    env = gym.make("LOBReplay-v1", config=config_of(tick_size=0.01), data=events, **terms)
    start, fills, ended = env.reset(seed=seed)[1]["start_time"], [], False
    while not ended:
        *_, ended, _, info = env.step(rng.choice(3, p=[0.1, 0.9, 0]))
        fills += [fill for fill in info["fills"] if fill["reason"] != "deadline"]
    table, sign = events.table, 1 if side == "buy" else -1
    own, across = ("bid", "ask")[::sign]
    rows = table.filter(pl.col("time").shift(-1) > start, pl.col("time") <= start + 12 * 10**9)
    mid, best = (rows["bid"][0] + rows["ask"][0]) / 2, max((sign * fill["price"] for fill in fills), default=0)
    is_reached = sign * (pl.col(across) - mid) / 0.01 <= best + 1e-6
    size = pl.col(f"{across}_size")
    added = pl.when(pl.col(across) == pl.col(across).shift()).then((size - size.shift()).clip(0)).otherwise(size)
    most = rows.select(pl.col(f"{own}_traded").slice(1).sum() + (added * is_reached).sum()).item()
    assert 100 * sum(fill["lots"] for fill in fills) <= most + 1e-6


def test_the_manual_s_resting_order(play):
    sizes = [(500, 0), (700, 0), (400, 0), (900, 0), (350, 550)]
    rows = [(500 + 1000 * i, 10, 11, size, 400, sold, 0) for i, (size, sold) in enumerate(sizes)]
    rows.append((5500, 9, 10, 300, 100, 0, 0))
    fills, states, _ = play(rows, (CANCEL, LIMIT), quantity=3, horizon=7, version=1)
    assert [(state.ahead, state.behind) for state in states[1:4]] == [(5, 2), (4, 0), (4, 5)]
    assert [fill[:2] for fill in fills] == [(4.5, 1.5), (5.5, 1), (7, 0.5)]


@pytest.mark.parametrize(("cancel_first", "time", "price"), [(False, 1.2, 0.5), (True, 1.4, 1.5)])
def test_where_a_venue_cannot_amend_a_market_order_waits_for_the_cancel(play, cancel_first, time, price):
    rules = {"latency": 0.2, "cancel_first": cancel_first, "version": 1}
    (fill,), *_ = play([(1300, 10, 12, 300, 400, 0, 0)], (LIMIT, MARKET), **rules)
    assert fill[:3] == (pytest.approx(time), 1, price)
    assert play([], (CANCEL, MARKET), **rules)[0][0][0] == pytest.approx(1.2)  # with nothing to cancel


@pytest.mark.parametrize(("cancel_first", "reason"), [(False, "limit"), (True, "deadline")])
def test_so_does_an_order_that_follows_the_bid(play, cancel_first, reason):
    rows = [(500, 11, 12, 100, 400, 0, 0), (800, 11, 12, 600, 400, 0, 0), (1500, 11, 12, 400, 400, 200, 0)]
    assert play(rows, latency=0.2, cancel_first=cancel_first)[0][0][3] == reason
