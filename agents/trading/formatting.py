"""Intervals and the terms of an order, in words."""

import math
import textwrap
import warnings
from collections.abc import Mapping, Sequence

from lobenv.config.schema import Config
from lobenv.support.errors import ModelWarning
from lobenv.support.text import TextTable, number

Interval = tuple[float, float]

CAVEAT = "The recorded market does not react to the agent: its orders move no price and change no other trader's mind."
IMPACT_CAVEAT = (
    "So a large order's own push on the price is missing, and every policy costs more than this. To estimate that "
    "push, fit a market with a footprint: lobtactic calibrate FILES --set task.footprint=true."
)


def middle(interval: Interval) -> float:
    return (interval[0] + interval[1]) / 2


def plus_minus(interval: Interval, digits: int = 3, unit: float = 1.0) -> str:
    low, high = interval
    return f"{number(middle(interval) * unit, digits)} ± {number((high - low) / 2 * unit, digits)}"


def _digits(unit: float) -> int:
    """Enough to show a thousandth of a tick or so."""
    return max(3 - math.floor(math.log10(unit) + 0.5), 2)


def in_units(interval: Interval, units: Mapping[str, float] | None) -> list[str]:
    """An interval in currency for the order and in basis points, if its ticks are a sum of money."""
    return [plus_minus(interval, _digits(unit), unit) for unit in (units or {}).values()]


def unit_names(utility: object, units: Mapping[str, float] | None) -> list[str]:
    """The headings for `in_units`, and then for the interval itself."""
    own = "ticks a share" if utility == "identity" else "utility a lot"
    return ["currency per order", "basis points", own] if units else [own]


def amount(ticks: float, units: Mapping[str, float] | None) -> str:
    """A saving, for a sentence."""
    if not units:
        return f"{number(ticks, 3)} a lot"
    currency, points = (number(ticks * units[key], _digits(units[key])) for key in ("currency", "basis_points"))
    return f"{points} basis points ({currency} in currency per order)"


def verdict_of(interval: Interval) -> str:
    """What an interval of the difference to `join` says."""
    return "beats join" if interval[0] > 0 else "loses to join" if interval[1] < 0 else "cannot be told from join"


def warnings_on_fills(edges: Mapping[str, tuple[Interval, Interval]]) -> list[str]:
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


def describe_terms(
    config: Config,
    latency: float | None = None,
    fees: Mapping[str, str] | None = None,
    share: float | None = None,
    cancel_first: bool = False,
) -> str:
    """`fees` are as the user gave them, and `share` is the order's of the traded volume."""
    market, task = config.market, config.task

    def fee(key: str) -> str:
        ticks, given = getattr(market, key), (fees or {}).get(key, "")
        return f"{given if 'b' in given.lower() else format(ticks * market.tick_size, '.4g')} ({ticks:.3g} tick)"

    paid = f"Fees per share are {fee('maker_fee')} on limit fills and {fee('taker_fee')} on market orders."
    clips = f" in clips of {task.largest_order * market.lot_size:,.10g}" if task.is_clipped else ""
    volume = f" It is {share:.1%} of the volume that trades in that time." if share else ""
    waits = " Each order waits for the last one's cancel, which takes one latency more." if cancel_first else ""
    return (
        f"The order is {task.quantity * market.lot_size:,.10g} shares{clips} within {task.horizon:g} s, with a tick of "
        f"{market.tick_size:g} and a latency of {latency or task.latency:g} s.{volume}{waits} "
        f"{paid if market.maker_fee or market.taker_fee else 'There are no fees.'}"
    )


def warn(message: str) -> None:
    warnings.warn(message, ModelWarning, stacklevel=4)


def wrapped(parts: Sequence[str | TextTable]) -> list[str | TextTable]:
    return [textwrap.fill(part, 100) if isinstance(part, str) else part for part in parts]
