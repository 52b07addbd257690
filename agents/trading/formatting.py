"""Intervals and the terms of an order, in words."""

import math
import textwrap
import warnings
from collections.abc import Mapping, Sequence

from lobenv.config.schema import Config
from lobenv.support.errors import ModelWarning
from lobenv.support.text import TextTable, number

Interval = tuple[float, float]


def middle(interval: Interval) -> float:
    return (interval[0] + interval[1]) / 2


def plus_minus(interval: Interval, digits: int = 3, unit: float = 1.0) -> str:
    low, high = interval
    return f"{number(middle(interval) * unit, digits)} ± {number((high - low) / 2 * unit, digits)}"


def in_units(interval: Interval, units: Mapping[str, float] | None) -> list[str]:
    """An interval in currency for the order and in basis points, each to a thousandth of a tick or so."""
    return [
        plus_minus(interval, max(3 - math.floor(math.log10(unit) + 0.5), 2), unit) for unit in (units or {}).values()
    ]


def verdict_of(interval: Interval) -> str:
    """What an interval of the difference to `join` says."""
    return "beats join" if interval[0] > 0 else "loses to join" if interval[1] < 0 else "cannot be told from join"


def doubt_of_fills(edges: Mapping[str, tuple[Interval, Interval]]) -> list[str]:
    """From each policy's edge with cautious fills and with generous ones: a warning if any two disagree."""
    differences = [
        f"{name} {verdict_of(cautious)} with cautious fills, and {verdict_of(generous)} with generous"
        for name, (cautious, generous) in edges.items()
        if verdict_of(cautious) != verdict_of(generous)
    ]
    if not differences:
        return []
    return [f"The conclusion depends on fills that the data cannot settle: {'; '.join(differences)}."]


def describe_unplayed(unplayed: Mapping[str, float]) -> str:
    causes = ", ".join(f"{share:.2%} for {cause}" for cause, share in unplayed.items())
    return f"{sum(unplayed.values()):.2%} of the time is left out: {causes}."


def describe_terms(config: Config, latency: float | None = None) -> str:
    market, task = config.market, config.task
    maker, taker = (f"{fee * market.tick_size:.4g} ({fee:.3g} tick)" for fee in (market.maker_fee, market.taker_fee))
    fees = f"Fees per share are {maker} on limit fills and {taker} on market orders."
    return (
        f"The order is {task.quantity * market.lot_size:,.10g} shares within {task.horizon:g} s, with a tick of "
        f"{market.tick_size:g} and a latency of {latency or task.latency:g} s. "
        f"{fees if market.maker_fee or market.taker_fee else 'There are no fees.'}"
    )


def warn(message: str) -> None:
    warnings.warn(message, ModelWarning, stacklevel=4)


def wrapped(parts: Sequence[str | TextTable]) -> list[str | TextTable]:
    return [textwrap.fill(part, 100) if isinstance(part, str) else part for part in parts]
