"""What a `Trader` holds a live feed to: times in nanoseconds, prices on the tactic's grid, and signals on its scale."""

import math
from collections import deque
from decimal import Decimal

import numpy as np

from agents.trading.formatting import warn
from lobenv.data.reading.matching.rule import USUAL_WINDOW
from lobenv.data.ticks import MULTIPLES, ON_GRID, WINDOW
from lobenv.replay.signals import standardised
from lobenv.support.checks import real_number, whole_number
from lobenv.support.errors import InputError
from lobenv.support.units import SECOND

MOST_SHARES = 1e15
LEAP = 10 * SECOND  # a message so far ahead of the clock waits for another to bear it out

_LATEST = 2**62  # nanoseconds
_MOST_TICKS = 1e14
_YEARS_IN_USE = 1.26e9, 2.0e9  # 2010 to 2033, in seconds since 1970
_OTHER_UNITS = {"seconds": 1, "milliseconds": 10**3, "microseconds": 10**6}
_MOST_VOTES = 100
_FEWEST_COARSE_CHANGES, _CHANCE = 30, 1e-6


def checked_time(time: int) -> int:
    return time if type(time) is int and 0 <= time <= _LATEST else whole_number("time", time, 0, _LATEST)


def check_unit(time: int) -> None:
    """Of a feed's first time. Later ones are held to the clock that it sets."""
    is_round = time % (SECOND // 10) == 0  # as on a made-up clock that starts at 0
    for unit, in_second in _OTHER_UNITS.items():
        if _YEARS_IN_USE[0] < time / in_second < _YEARS_IN_USE[1] and not (is_round and unit != "microseconds"):
            raise InputError(
                f"time = {time} looks like {unit} since 1970. Give nanoseconds: multiply it by {SECOND // in_second:,}."
            )


def checked_number(name: str, value: float, least: float = 0, most: float = MOST_SHARES) -> float:
    """Python's own numbers skip the full check, which would take most of a quote's time."""
    is_sound = type(value) in (int, float) and least <= value <= most
    return float(value) if is_sound else real_number(name, value, least, most)


def utc(time: int) -> str:
    return f"{np.datetime_as_string(np.datetime64(time, 'ns'), 'ms')} UTC"


class SnapshotWatch:
    """In a feed of every update, a trade comes with a quote. Between snapshots it comes alone, and is given no side."""

    def __init__(self) -> None:
        self._lead, self._last_trade = 0, (-1, False)  # its time, and whether it came alone so far

    @property
    def are_likely(self) -> bool:
        return self._lead > 0

    def on_trade(self, time: int, quoted_at: int, has_side: bool) -> None:
        self._last_trade = time, not has_side and time - quoted_at > USUAL_WINDOW

    def changes_at_quote(self, time: int) -> bool:
        (traded_at, is_alone), were_likely = self._last_trade, self.are_likely
        if traded_at >= 0:
            vote = 1 if is_alone and time - traded_at > USUAL_WINDOW else -1
            self._lead, self._last_trade = min(max(self._lead + vote, -_MOST_VOTES), _MOST_VOTES), (-1, False)
        return self.are_likely != were_likely


class PriceGrid:
    """Prices as ticks and back, and whether the quotes still keep to this tick.

    Attributes:
        has_changed: Whether the latest quotes are on a finer tick or a coarser one.
    """

    def __init__(self, tick: float, origin: float = 0.0) -> None:
        self.tick, self._origin, self.has_changed = tick, origin, False
        self._exact = Decimal(repr(tick)), Decimal(repr(origin))
        self._last, self._priced = (math.nan, math.nan), (0, origin)
        self._were_off: deque[bool] = deque(maxlen=WINDOW)
        self._runs: dict[int, tuple[int, set[int]]] = {}  # for each multiple: how many changes, and at which prices

    def ticks(self, name: str, price: float) -> float:
        most = _MOST_TICKS * self.tick
        return (checked_number(name, price, -most, most) - self._origin) / self.tick

    def price(self, ticks: int) -> float:
        if ticks != self._priced[0]:
            self._priced = ticks, float(ticks * self._exact[0] + self._exact[1])
        return self._priced[1]

    def watch(self, time: int, bid: float, ask: float) -> None:
        """Take note of a quote with both sides, in ticks."""
        if (bid, ask) == self._last:
            return
        self._last, low, high = (bid, ask), round(bid), round(ask)
        self._were_off.append(abs(bid - low) >= ON_GRID or abs(ask - high) >= ON_GRID)
        how = f"are off the grid of {self.tick:g}" if 2 * sum(self._were_off) > len(self._were_off) else None
        for multiple in MULTIPLES:
            if low % multiple or high % multiple:
                self._runs.pop(multiple, None)
                continue
            changes, levels = self._runs.get(multiple, (0, set()))
            if is_chance := float(multiple) ** -len(levels) > _CHANCE:
                levels |= {low, high}
            self._runs[multiple] = changes + 1, levels
            if changes >= _FEWEST_COARSE_CHANGES and not is_chance:
                how = how or f"move in steps of {multiple * self.tick:g} or more, and not of {self.tick:g}"
        was_changed, self.has_changed = self.has_changed, how is not None
        if how and not was_changed:
            warn(
                f"The tick size has changed: at the price {bid * self.tick + self._origin:.10g}, on {utc(time)}, the "
                f"quotes {how}. While that lasts, the trader sets its tactic aside and rests at the best quoted price. "
                "Tune on data with the new tick, or give the new tick_size."
            )


class LiveSignal:
    """One of the user's signals. Each standardised value waits until its latency has passed."""

    def __init__(self, centre: float, spread: float) -> None:
        self._scale, self._moments, self._value = (centre, spread), np.zeros(3), 0.0
        self._waiting: deque[tuple[int, float]] = deque()
        standardised(np.zeros(0), *self._scale, self._moments)  # compiles it

    @property
    def has_value(self) -> bool:
        return bool(self._moments[0])

    def add(self, time: int, value: float) -> None:
        while self._waiting and self._waiting[-1][0] > time + LEAP:  # its stamp was from the future
            self._waiting.pop()
        self._waiting.append((time, standardised(np.array([value]), *self._scale, self._moments)[0]))

    def known_at(self, time: int) -> float:
        while self._waiting and self._waiting[0][0] <= time:
            self._value = self._waiting.popleft()[1]
        return self._value
