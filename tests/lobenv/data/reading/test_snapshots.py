"""Quotes that were sampled or batched: how they are told, and which trades count."""

import numpy as np
import polars as pl
import pytest
from polars import col
from snapshot_feeds import as_snapshots
from vendor_files import OPEN, frames_of, random_stream, simulated_stream

import agents
from lobenv import ModelWarning, load_config
from lobenv.data import read_events

pytestmark = pytest.mark.filterwarnings("ignore::lobenv.ModelWarning")

STREAM = random_stream(3000)
QUOTES, TRADES = frames_of(STREAM)
MS = 10**6


def read_rows(quotes, trades):
    """Read quotes of (ms, bid, ask, bid size, ask size) and trades of (ms, price, size, side) after 20 snapshots."""
    lead = [(500 * beat, 10.0, 10.01, 9 - beat % 2, 9 - beat % 2) for beat in range(-20, 0)]
    frames = (
        pl.DataFrame([*lead, *quotes], QUOTES.schema, orient="row"),
        pl.DataFrame(trades, TRADES.schema, orient="row"),
    )
    events = read_events([frame.with_columns(time=col("time") * MS + OPEN) for frame in frames])
    return events, events.table[len(lead) :].select((col("time") - OPEN) // MS, "bid_traded", "ask_traded").rows()


@pytest.mark.parametrize("seconds", [0.1, 0.5, 3])
@pytest.mark.parametrize("jitter", [0, 0.3])
@pytest.mark.parametrize("stamped", [False, True])
def test_snapshots_are_told_and_their_clock_is_left_alone(seconds, jitter, stamped):
    events = read_events(as_snapshots(QUOTES, TRADES.drop("side"), seconds, jitter, stamped))
    assert (events.feed, len(events.notes)) == ("snapshots", 1)
    table = events.table
    assert (table["bid_traded"] + table["ask_traded"]).sum() > 0.9 * TRADES["size"].sum()
    assert table["bid_unseen"].sum() == table["ask_unseen"].sum() == 0


@pytest.mark.parametrize(
    ("in_quotes", "in_trades"),
    [
        ([], []),
        ([col("time") // 10**9], [col("time") // 10**9]),
        ([col("time") // 10**8 * 10**8], []),
        ([], [col("time") + 300 * MS]),
    ],
)
def test_a_rough_clock_does_not_make_snapshots(in_quotes, in_trades):
    repeated = pl.concat([QUOTES, QUOTES[::5]]).sort("time")
    assert read_events([repeated.with_columns(in_quotes), TRADES.with_columns(in_trades)]).feed == "complete"


def test_join_on_snapshots_is_worth_what_it_is_on_every_quote():
    task = {"quantity": 1, "horizon": 60, "interval": 6, "latency": 0, "benchmark": "arrival", "waiting_cost": 0}
    config = load_config("price-taker", tick_size=0.01, lot_size=100, **task)
    frames = frames_of(simulated_stream(config.market, 20_000))
    cut = as_snapshots(*frames, 1, stamped=True)
    feeds = read_events(frames), read_events(cut), read_events(cut, trade_window=0.01)
    true, seen, by_falls = (agents.replay(config, feed, episodes=4000).policies["join"].value for feed in feeds)
    assert abs(seen - true) < 0.04 < 0.08 < true - by_falls


def test_snapshots_keep_their_trades_as_they_were_matched():
    quotes, trades = as_snapshots(QUOTES, TRADES, 0.5)
    early = trades.with_columns(col("time") - 7000 * MS, col("size") / 100)
    kept = read_events([quotes, early], trade_offset=7, trade_size_factor=100).snapshot_trades
    assert kept.height > 0.95 * trades.height and set(kept.rows()) <= set(trades.select(kept.columns).rows())
    assert read_events([QUOTES, TRADES]).snapshot_trades is None


def changed_on_both_sides(every):
    return QUOTES.with_columns(col("bid_size", "ask_size") + pl.int_range(pl.len()) // every)


def test_a_few_summed_orders_make_snapshots_only_if_quotes_are_apart():
    def feed(every, speed):
        quicker = OPEN + (col("time") - OPEN) // speed
        return read_events([frame.with_columns(time=quicker) for frame in (changed_on_both_sides(every), TRADES)]).feed

    assert (feed(30, 1), feed(30, 20), feed(3, 20)) == ("snapshots", "complete", "snapshots")


def test_an_order_that_moves_both_prices_is_one_order():
    assert read_events([QUOTES.filter(col("ask") - col("bid") < 0.015), TRADES]).feed == "complete"


def test_consolidated_quotes_keep_the_cautious_count():
    events = read_events(as_snapshots(QUOTES, TRADES, 0.5, stamped=True), venue="all")
    assert events.feed == "consolidated" and events.table["bid_unseen"].sum() > 0


def test_a_book_that_repeats_on_a_beat_is_snapshots():
    quotes = QUOTES[[0] * 40].with_columns(time=OPEN + np.arange(40) * 500 * MS, bid_size=np.arange(40) // 2 + 900)
    trades = pl.DataFrame({"time": [OPEN + 100 * MS], "price": 25.0, "size": 100})
    assert read_events([quotes, trades]).table["bid_traded"].sum() == 100


def test_a_trade_counts_at_the_snapshot_that_follows_it_or_bears_its_time():
    quotes = [(time, 10.0, 10.01, 20, 20) for time in range(0, 2500, 500)]
    events, rows = read_rows(quotes, [(1, 10.0, 30, "sell"), (500, 10.0, 2, ""), (1001, 10.01, 4, "")])
    assert (rows, events.matched_share) == ([(0, 0, 0), (500, 32, 0), (1500, 0, 4)], 1)


@pytest.mark.parametrize(
    ("price", "side", "traded"),
    [(9.99, "sell", (3, 0)), (10.04, "", (0, 3)), (10.01, "sell", (0, 0)), (10.01, "", (0, 0)), (10.0, "buy", (3, 0))],
)
def test_a_trade_must_be_at_or_through_the_best_price_before_it(price, side, traded):
    _, rows = read_rows([(0, 10.0, 10.03, 5, 5), (500, 10.01, 10.03, 5, 6)], [(200, price, 3, side)])
    assert rows == [(0, 0, 0), (500, *traded)]


def test_snapshots_that_share_a_time_keep_their_own_trades():
    quotes = [
        (0, 10.0, 10.01, 9, 9),
        (1000, 10.01, 10.02, 9, 9),
        (1000, 10.01, 10.02, 12, 9),
        (1000, 10.01, 10.02, 8, 9),
    ]
    _, rows = read_rows(quotes, [(1000, 10.0, 1, "sell"), (1000, 10.01, 6, "sell")])
    assert rows == [(0, 0, 0), (1000, 1, 0), (1000, 2, 0), (1000, 4, 0)]


@pytest.mark.parametrize(
    ("in_quotes", "in_trades", "option"),
    [
        ([col("time") - 500 * MS], [], r"trade_offset=-0\.[45]"),  # a bucket is labelled with its start
        ([], [col("time") + 20_000 * MS], r"trade_offset=-(20|19\.9)"),
        ([col("bid_size", "ask_size") / 100], [], "quote_size_factor=100"),
    ],
)
def test_a_plain_cause_is_mended_in_snapshots_too(in_quotes, in_trades, option):
    quotes, trades = as_snapshots(QUOTES, TRADES, 0.5)
    with pytest.warns(ModelWarning) as caught:
        events = read_events([quotes.with_columns(in_quotes), trades.with_columns(in_trades)])
    assert len(caught) == 2
    assert pl.Series(events.notes).str.contains(option).any()


def test_trades_that_the_snapshots_do_not_show_are_doubted():
    quotes, trades = as_snapshots(QUOTES, TRADES, 0.5)
    with pytest.warns(ModelWarning) as caught:
        read_events([quotes, trades.with_columns(col("size") * 7)])
    assert "few trades show as a decrease" in str(caught[-1].message)


def test_a_window_that_is_given_is_kept():
    with pytest.warns(ModelWarning) as caught:
        events = read_events(as_snapshots(QUOTES, TRADES, 0.5, stamped=True), trade_window=0.01)
    assert events.feed == "complete"
    assert "Try snapshots=True" in str(caught[0].message)


@pytest.mark.parametrize("snapshots", [False, True])
def test_a_trade_does_not_pass_to_the_next_day(snapshots):
    day = 86_400_000
    times = [(0, 9), (500, 8), (day, 9), (day, 5)]
    quotes = pl.DataFrame([(time, 10.0, 10.01, size, 9) for time, size in times], QUOTES.schema, orient="row")
    trades = pl.DataFrame([(500, 10.0, 1, "sell"), (900, 10.0, 7, "sell")], TRADES.schema, orient="row")
    frames = [frame.with_columns(time=col("time") * MS + OPEN) for frame in (quotes, trades)]
    table = read_events(frames, hours="14:30-14:31", snapshots=snapshots).table
    assert (table["bid_traded"] + table["bid_unseen"]).to_list() == [0, 1, 0, 0]
