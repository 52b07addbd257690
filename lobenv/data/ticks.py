"""The grid of an instrument's prices, and the stretches of its data that are on another.

Many exchanges set the tick by the price, or change it on a given day. Sizes of queues, spreads and edges then mean
something else, so one replay keeps to one tick.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

Prices = NDArray[np.float64]  # [side, row], the bid first
Mask = NDArray[np.bool_]

FINEST_STEP = 1e-9
ON_GRID = 0.01  # of a step, which is taken for rounding
#: A tick is finer where most of so many changes of price are off the grid. A few sub-penny quotes are not that.
WINDOW = 11
#: Every coarser tick that exchanges use is a multiple of one of these.
MULTIPLES = (5, 2)

_CANDIDATE_STEPS = 20
_ON_GRID_SHARE = 0.99  # a few sub-penny quotes or odd lots must not set the unit
_SAMPLE_ROWS = 100_000
_LONG_STAY = 50  # rows off the grid, which need no change of price to count
_FEWEST_CHANGES, _FEWEST_OTHERS, _LEAST_CHANCE = 10, 50, 0.15
_RISK = 0.01  # that prices on the usual tick look coarser somewhere in the data


class Grid(NamedTuple):
    """Prices are `origin` plus whole ticks. Nearly always `origin` is 0."""

    tick: float
    origin: float


def grid_of(prices: Prices, tick: float) -> Grid:
    """A shifted grid, such as 100.005, 100.015 and so on, has no price that is a whole number of ticks."""
    values = sample(prices)
    if 1 - np.mean(_is_off(values / tick)) > 1 - _ON_GRID_SHARE:
        return Grid(tick, 0.0)
    common = _commonest(values)
    return Grid(tick, significant(round(common - math.floor(common / tick) * tick, 9), 9))


def main_tick(prices: Prices) -> float:
    """The tick that holds for most of the rows."""
    tick = step_of(prices)
    coarser = on_coarser_tick(prices, grid_of(prices, tick))
    if 0.5 < coarser.mean() < 1 and step_of(prices[:, coarser]) > tick:
        return main_tick(prices[:, coarser])
    return tick


def step_of(prices: Prices) -> float:
    values = sample(prices)
    return grid_step(values - _commonest(values))


def on_finer_tick(prices: Prices, grid: Grid) -> Mask:
    is_off: Mask = np.logical_or(*_is_off((prices - grid.origin) / grid.tick))
    if np.ptp(sample(prices)) < ON_GRID * grid.tick:  # so large a step puts every price on one level
        return np.ones_like(is_off)
    if not is_off.any():
        return is_off
    changes, change_of_row = _changes(prices)
    width = min(WINDOW, len(changes))
    counts = np.convolve(np.pad(is_off[changes], width // 2, "reflect"), np.ones(width, int), "valid")
    run, lengths = _runs(is_off)
    finer = (2 * counts > width)[change_of_row] | (is_off & (lengths[run] >= _LONG_STAY))
    return finer | (is_off & np.isin(run, run[finer]))


def on_coarser_tick(prices: Prices, grid: Grid) -> Mask:
    """Rows whose prices are multiples of a larger step, at too many levels for that to be chance."""
    changes, change_of_row = _changes(prices)
    ticks, found = (
        np.rint((prices[:, changes] - grid.origin) / grid.tick).astype(np.int64),
        np.zeros(len(changes), bool),
    )
    for multiple in MULTIPLES:
        is_multiple = ticks % multiple == 0
        both = is_multiple.all(axis=0)
        run, lengths = _runs(both)
        is_long = both & (lengths[run] >= _FEWEST_CHANGES)
        # A price that flickers across the edge of a band makes no long run, but all prices above the edge are coarse.
        above = ticks > ticks[~is_multiple].max(initial=ticks.min() - 1)
        # The chance of a multiple is higher where traders like round prices, and lower where the spread is one tick.
        others = both[~is_long & ~above.all(axis=0)]
        chance = max(math.sqrt(others.mean()), _LEAST_CHANCE) if len(others) >= _FEWEST_OTHERS else 1 / multiple
        tries, firsts = max(len(np.unique(run[both])), 1), np.cumsum(lengths) - lengths
        stretches = [slice(firsts[each], firsts[each] + lengths[each]) for each in np.unique(run[is_long])]
        for stretch in stretches:
            found[stretch] |= tries * chance ** len(np.unique(ticks[:, stretch])) < _RISK
        if above.all(axis=0).sum() >= _FEWEST_CHANGES and chance ** len(np.unique(ticks[above])) < _RISK / 100:
            found |= above.all(axis=0)
    return found[change_of_row]


def significant(value: float, digits: int) -> float:
    return float(f"{value:.{digits}g}")


def sample(values: NDArray[np.float64]) -> NDArray[np.float64]:
    return values[..., :: max(1, values.shape[-1] // _SAMPLE_ROWS)].ravel()


def grid_step(values: NDArray[np.float64]) -> float:
    """The largest step of which nearly all the values are multiples."""
    gaps, counts = np.unique(np.rint(np.diff(np.unique(values)) / FINEST_STEP), return_counts=True)
    common = [int(gap) for gap in gaps[np.argsort(-counts, kind="stable")[:_CANDIDATE_STEPS]]]
    candidates = sorted({*common, math.gcd(*common)} - {0}, reverse=True)
    steps = (significant(candidate * FINEST_STEP, 9) for candidate in candidates)
    return next((step for step in steps if _fits(values, step)), FINEST_STEP)


def _fits(values: NDArray[np.float64], step: float) -> bool:
    steps = values / step
    # A step far too large would put every value close to zero.
    return bool(np.mean(~_is_off(steps) & ((np.rint(steps) != 0) | (values == 0))) >= _ON_GRID_SHARE)


def _is_off(steps: NDArray[np.float64]) -> Mask:
    return np.abs(steps - np.rint(steps)) >= ON_GRID


def _commonest(values: NDArray[np.float64]) -> float:
    distinct, counts = np.unique(values, return_counts=True)
    return distinct[counts.argmax()]


def _changes(prices: Prices) -> tuple[NDArray[np.int64], NDArray[np.int64]]:
    """The rows at which a price changes, and for each row the number of the change that it follows."""
    is_new = np.append(True, (prices[:, 1:] != prices[:, :-1]).any(axis=0))
    return np.flatnonzero(is_new), np.cumsum(is_new) - 1


def _runs(values: Mask) -> tuple[NDArray[np.int64], NDArray[np.int64]]:
    """The number of each value's run of equal values, and the length of each run."""
    run = np.cumsum(np.append(False, values[1:] != values[:-1]))
    return run, np.bincount(run)
