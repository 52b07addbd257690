"""The replay's `join` against a strategy of hftbacktest's own, and the example that runs `Trader` there."""

import os
from pathlib import Path

import hftbacktest as hft
import numpy as np
import pytest

import agents
from agents.backtest.episodes import EpisodeGrid
from benchmarks.engines import feed_of
from benchmarks.hft_join import join, vendor_tables
from benchmarks.panel import PANEL
from examples.in_hftbacktest import SECOND, Job, engine_on, events_of, main, work
from lobenv import load_config
from lobenv.data import record
from lobenv.model.rules import LIMIT
from lobenv.replay.replayer import Replayer
from lobenv.replay.terms import config_on_data

SAMPLE, DATA = Path(os.environ["ENGINES_SAMPLE"]), os.environ.get("LOBTACTIC_DATA")
SIMULATED = {"one tick": {}, "three ticks": {"spread": 3}}
REAL = ("ES", "600961", "600536", "AMZN", "IBM", "RTS", "MA801")

pytestmark = pytest.mark.filterwarnings("ignore::lobenv.ModelWarning")


@pytest.fixture(scope="module", params=[*SIMULATED, *REAL])
def market(request, tmp_path_factory):
    """Our events, hftbacktest's, and the horizon."""
    if (name := request.param) in SIMULATED:
        folder = tmp_path_factory.mktemp("data")
        events = record(load_config("default", **SIMULATED[name]), 6000, out=folder)
        return events, events_of(*vendor_tables(sorted(folder.iterdir()))), 10
    if not DATA or not any(Path(DATA).glob(PANEL[name].later.files)):
        pytest.skip(f"LOBTACTIC_DATA does not hold {name}")
    events = PANEL[name].later.read(Path(DATA))
    return events, feed_of(name, events, Path(DATA)), PANEL[name].horizon


def replayed(events, horizon, latency, episodes):
    """The tick, the starts, and the ticks that each buyer and seller pays."""
    config = config_on_data(None, events, {"size": 1, "horizon": horizon, "latency": latency})
    grid, tick = EpisodeGrid(Replayer(config, events), episodes), config.market.tick_size
    played, origin = grid.play(LIMIT), round(events.table["bid"][0] / tick)
    return tick, grid.times, played["cash"] + played["arrival"] + np.tile([origin, -origin], episodes // 2)


def assert_agree(ours, theirs, share=0.96):
    assert np.mean(np.abs(ours - theirs) < 1e-6) >= share and abs(np.mean(ours - theirs)) <= 0.025


@pytest.mark.parametrize("latency", [0, 0.1])
def test_join_pays_what_it_pays_in_hftbacktest(market, latency):
    events, feed, horizon = market
    tick, starts, ours = replayed(events, horizon, latency, 20_000)
    assert_agree(ours, join(engine_on(feed, tick, latency), starts, horizon * SECOND, round(latency * SECOND)))


@pytest.mark.parametrize("can_amend", [True, False])
@pytest.mark.parametrize("latency", [0, 0.1])
@pytest.mark.parametrize("market", ["one tick"], indirect=True)
def test_trader_pays_that_too_and_is_done_by_the_deadline(market, latency, can_amend):
    events, feed, horizon = market
    tick, starts, ours = replayed(events, horizon, latency, 600)
    jobs = [Job(start, side, 1) for start in starts.tolist() for side in ("buy", "sell")]
    trader = agents.Trader("join", tick_size=tick, horizon=horizon, latency=latency)
    done = work(engine_on(feed, tick, latency), trader, jobs, can_amend=can_amend)
    theirs = np.array([order.average_price / tick * (1 if order.side == "buy" else -1) for order in done])
    assert_agree(ours, theirs, 0.96 if can_amend else 0.93)
    assert max(order.filled_at - order.start for order in done) == horizon * SECOND


OPEN, DELAY = 1_709_649_000 * SECOND, SECOND // 20
TO_BUY, TO_SELL = hft.BUY_EVENT, hft.SELL_EVENT
CALM = [(0, hft.DEPTH_EVENT | TO_BUY, 25.0, 100)] + [(t, hft.DEPTH_EVENT | TO_SELL, 25.01, 900 + t) for t in range(30)]


def buy_500(rows, prepare, trader=None, **rules):
    """Each row is a second, a kind of event, a price and a size. `prepare` sets the exchange's models."""
    events = np.zeros(len(rows), hft.event_dtype)
    seconds, kinds, events["px"], events["qty"] = zip(*sorted(rows), strict=True)
    events["ev"], events["order_id"] = np.uint64(kinds) | hft.EXCH_EVENT | hft.LOCAL_EVENT, np.arange(len(rows)) + 1
    events["exch_ts"] = events["local_ts"] = OPEN + np.int64(np.array(seconds) * SECOND)
    asset = hft.BacktestAsset().data(events).linear_asset(1.0).tick_size(0.01).lot_size(1.0).last_trades_capacity(99)
    engine = hft.HashMapMarketDepthBacktest([prepare(asset)])
    trader = trader or agents.Trader("join", tick_size=0.01, horizon=8, latency=0.05)
    (order,) = work(engine, trader, [Job(OPEN + SECOND, "buy", 500)], **rules)
    assert (order.filled, order.working, order.reason) == (500, 0, None) and not engine.orders(0).values().has_next()
    return order


def partial_fills(asset):
    return asset.constant_order_latency(DELAY, DELAY).risk_adverse_queue_model().partial_fill_exchange()


@pytest.mark.parametrize("can_amend", [True, False])
def test_partial_fills_count_and_only_the_rest_crosses(can_amend):
    sold = [(2.5, hft.TRADE_EVENT | TO_SELL, 25.0, 250), (4.5, hft.TRADE_EVENT | TO_SELL, 25.0, 50)]
    order = buy_500(CALM + sold, partial_fills, can_amend=can_amend)
    assert order.average_price == pytest.approx((200 * 25 + 300 * 25.01) / 500)


def test_a_tactic_with_clips_keeps_to_them():
    trader = agents.Trader("twap_join", tick_size=0.01, horizon=8, latency=0.05, clip=100)
    order = buy_500([*CALM, (1.5, hft.TRADE_EVENT | TO_SELL, 25.0, 900)], partial_fills, trader)
    assert order.average_price == pytest.approx((100 * 25 + 400 * 25.01) / 500)  # one clip was resting, and no more


@pytest.mark.parametrize("can_amend", [True, False])
def test_it_crosses_on_order_by_order_data_where_an_amended_order_is_not_matched(can_amend):
    rows = [(0, hft.ADD_ORDER_EVENT | TO_BUY, 25.0, 100)] + [
        (t, hft.ADD_ORDER_EVENT | TO_SELL, 25.01, 90) for t in range(30)
    ]

    def by_order(asset):
        return asset.constant_order_latency(DELAY, 0).l3_fifo_queue_model().no_partial_fill_exchange()

    buy_500(rows, by_order, can_amend=can_amend)


@pytest.mark.parametrize("can_amend", [True, False])
def test_it_tries_again_after_the_exchange_turns_requests_away(can_amend):
    sent = np.arange(OPEN - SECOND, OPEN + 40 * SECOND, DELAY)
    delays = np.zeros(len(sent), np.dtype([(name, "i8") for name in ("req_ts", "exch_ts", "resp_ts", "_")], align=True))
    is_busy = (sent > OPEN + 8 * SECOND) & (sent < OPEN + 10 * SECOND)
    delays["req_ts"], delays["exch_ts"], delays["resp_ts"] = sent, (sent + DELAY) * ~is_busy, sent + 2 * DELAY

    def overloaded(asset):
        return asset.intp_order_latency(delays).risk_adverse_queue_model().no_partial_fill_exchange()

    assert buy_500(CALM, overloaded, can_amend=can_amend).filled_at > OPEN + 10 * SECOND


def test_the_example_runs(capsys):
    main(SAMPLE / "tuned", SAMPLE / "data")
    assert capsys.readouterr().out.count(" 3 of 3 at ") == 10
