"""Put prices back on their grid, so that equal prices compare as equal.

2501 × 0.01 is not the float 25.01, and 25.01 stored as float32 comes back as 25.010000228881836.
"""

import numpy as np

from lobenv.data.reading.feed import Quotes
from lobenv.support.errors import InputError

_DIGITS = 12  # more than any price has, and fewer than arithmetic in float64 keeps
_ON_GRID_SHARE = 0.99  # a few sub-penny quotes must not set the grid
_LEAST_LEVELS = 10  # fewer prices may lie near a coarse grid by chance
_LARGEST_PRICE = 1e30
# Steps to the unit of currency, coarsest first. Treasuries are quoted in powers of two.
_GRIDS = sorted({*(10**power for power in range(13)), *(2**power for power in range(11))})


def quotes_on_grid(label: str, quotes: Quotes) -> tuple[Quotes, np.ndarray]:
    """Return the quotes without the noise of rounding, and their distinct prices in order."""
    levels = np.unique(np.concatenate([side[np.append(True, side[1:] != side[:-1])] for side in quotes[1:3]]))
    levels = levels[~np.isnan(levels)]
    clean = _without_float32_noise(label, np.array([float(f"{level:.{_DIGITS}g}") for level in levels]), levels)
    if not np.array_equal(clean, levels):
        table = np.append(clean, np.nan)  # NaN sorts last
        bid, ask = (table[np.searchsorted(levels, side)] for side in (quotes.bid, quotes.ask))
        quotes = quotes._replace(bid=bid, ask=ask)
    return quotes, np.unique(clean)


def at_levels(prices: np.ndarray, levels: np.ndarray) -> np.ndarray:
    """Move each price to the quoted level from which only rounding sets it apart, if there is one."""
    if not len(levels):
        return prices
    nearest = levels[np.searchsorted((levels[1:] + levels[:-1]) / 2, prices)]
    short_of_midpoint = 0.45 * np.diff(levels).min(initial=np.inf)
    noise = np.minimum(1.5 * _float32_step(nearest), short_of_midpoint)
    return np.where(np.abs(prices - nearest) <= noise, nearest, prices)


def _float32_step(prices: np.ndarray) -> np.ndarray:
    return np.spacing(np.minimum(np.abs(prices), _LARGEST_PRICE).astype(np.float32)).astype(np.float64)


def _without_float32_noise(label: str, levels: np.ndarray, stored: np.ndarray) -> np.ndarray:
    """Round to the coarsest grid that the levels would be on but for float32, whether they were saved so or as text."""
    if np.array_equal(levels, np.rint(levels)) or np.abs(levels).max() > _LARGEST_PRICE:
        return levels
    is_float32, step = np.array_equal(stored, stored.astype(np.float32)), _float32_step(levels)
    distinct = np.unique(levels)
    if not is_float32 and len(distinct) < _LEAST_LEVELS:
        return levels
    for grid in _GRIDS:
        # Storing a price moves it by half a step at most. Arithmetic in float32 moves it further.
        noise = np.where(8 * step * grid < 1, 2 * step, 0.501 * step)
        if not is_float32:
            noise = np.minimum(noise, np.diff(distinct).min() / 20)
        rounded = np.rint(levels * grid) / grid
        near = (np.abs(rounded - levels) <= noise) & (step * grid < 1)
        if near.mean() >= _ON_GRID_SHARE:
            return np.where(near, rounded, levels)
    if is_float32 and len(distinct) > 2 and (np.diff(distinct) < 1.5 * _float32_step(distinct[:-1])).any():
        raise InputError(
            f"The prices of {label} were stored as float32, which near {np.median(levels):g} cannot tell one tick "
            "from the next. Export them again as float64 or as text."
        )
    return levels
