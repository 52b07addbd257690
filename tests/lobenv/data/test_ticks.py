"""A tick that changes within the data, or between tuning and replay."""

from dataclasses import replace

import numpy as np
import polars as pl
import pytest
from tuning_markets import TERMS, draining, tuned
from vendor_files import events_of

import agents
from agents.trading.candidates import JOIN
from lobenv import InputError, ModelWarning
from lobenv.data.ticks import Grid, main_tick, on_coarser_tick, on_finer_tick


def with_tick(factor, rows):
    """The market of `draining`, with these of its rows on a tick that is `factor` times as large."""
    table = draining().table
    changed = pl.int_range(pl.len()).is_between(*(round(share * table.height) for share in rows))
    prices = {side: pl.when(changed).then(25 + (pl.col(side) - 25) * factor).otherwise(side) for side in ("bid", "ask")}
    return events_of(table.with_columns(**prices))


@pytest.mark.parametrize("factor", [0.1, 0.5, 2, 5, 10])
@pytest.mark.parametrize("rows", [(0, 0.2), (0.5, 0.505), (0.6, 1)], ids=str)
def test_a_stretch_on_another_tick_is_named_and_left_out(factor, rows):
    if factor == 2 and rows[1] - rows[0] < 0.01:
        rows = (0.4, 0.6)  # a few even prices could be chance
    events = with_tick(factor, rows)
    ticks = [0.01, 0.01 * factor][:: 1 if rows[0] else -1]
    with pytest.warns(ModelWarning, match=rf"changes from {ticks[0]:g} to {ticks[1]:g} at the price [\d.]+, on 2024-"):
        result = agents.replay(events, **TERMS, episodes=2000)
    assert "tick of 0.01 " in result.terms and result.table.filter(policy="cross")["shortfall"].max() == 0.5
    assert result.unplayed["another tick size"] == pytest.approx(rows[1] - rows[0], rel=0.3)


@pytest.mark.parametrize("factor", [0.1, 5])
def test_a_tactic_is_refused_on_data_that_is_all_on_another_tick(factor):
    with pytest.raises(InputError, match=f"tick_size = 0.01, but .* steps of {0.01 * factor:g}, from the price"):
        agents.replay(tuned(), with_tick(factor, (0, 1)))


def test_a_price_that_flickers_across_the_edge_of_a_band_is_found_above_it():
    rng = np.random.default_rng(0)
    levels = np.append(np.arange(99, 100, 0.1), np.arange(100, 106, 0.5))
    index = rng.integers(len(levels) - 1, size=5000) * (np.arange(5000) % 3 == 0)
    prices = np.stack([levels[index], levels[index + 1]]).round(1)
    assert main_tick(prices) == 0.1
    assert np.array_equal(on_coarser_tick(prices, Grid(0.1, 0)), prices[0] >= 100)


@pytest.mark.parametrize("seed", range(5))
def test_a_wide_spread_with_a_liking_for_round_prices_and_a_few_sub_pennies_keeps_its_tick(seed):
    rng = np.random.default_rng(seed)
    mid = 20_000 + np.cumsum(rng.integers(-2, 3, 100_000))
    ticks = np.stack([mid - rng.integers(3, 12, len(mid)), mid + rng.integers(3, 12, len(mid))])
    prices = np.where(rng.random(ticks.shape) < 0.2, ticks // 5 * 5, ticks) / 100 + 0.005 * (
        rng.random(len(mid)) < 0.003
    )
    assert main_tick(prices) == 0.01
    assert not (on_coarser_tick(prices, Grid(0.01, 0)) | on_finer_tick(prices, Grid(0.01, 0))).any()


@pytest.mark.filterwarnings("error")
def test_a_shifted_grid_is_kept_for_the_trader():
    events = draining(seconds=1500)
    events = replace(events, table=events.table.with_columns((pl.col("bid", "ask") + 0.005).round(3)))
    trader = agents.Trader(replace(agents.tune(events, episodes=200, **TERMS), choice=JOIN))
    trader.on_quote(0, 100.005, 100.015, 100, 600)
    trader.start(0, "buy", 100)
    assert trader.order(0).price == 100.005
