"""What a venue allows, and the requests that go to it."""

import math
import reprlib
from dataclasses import dataclass
from typing import Literal, NamedTuple

from lobenv.support.checks import real_number, whole_number
from lobenv.support.errors import InputError

Action = Literal["new", "amend", "cancel"]

_ROUNDING = 1e-4  # of a step


class Request(NamedTuple):
    """One message for the venue, about the limit order `order_id`.

    An amendment changes the price alone. For it and for a cancel, `size` is the shares that are known to be working.
    """

    action: Action
    order_id: int
    side: str
    price: float
    size: float


@dataclass(frozen=True, kw_only=True)
class VenueRules:
    """What a venue allows, and how patient an `OrderManager` is with it.

    Attributes:
        size_step: Every order's size is a multiple of this many shares.
        min_size: The fewest shares that an order may carry.
        min_value: The least that an order's size times its price may be.
        collar: How many ticks beyond the best price across an order may go when it crosses the spread.
        can_amend: Whether the venue can change a working order's price, without adding to its unfilled size.
        feed_has_own_orders: Whether the quotes' sizes include your own orders, as they do live and not in a backtest.
        max_requests: The most requests in any one second.
        timeout: Seconds beyond the tactic's latency after which a request counts as unanswered.
        overtime: Seconds after the deadline at which an unfinished order is given up.

    Examples:
        >>> VenueRules(size_step=100, min_value=5000).fit(250, left=1000, price=20.0)
        300.0
    """

    size_step: float = 1
    min_size: float = 0
    min_value: float = 0
    collar: int = 5
    can_amend: bool = False
    feed_has_own_orders: bool = False
    max_requests: int = 20
    timeout: float = 2
    overtime: float = 30

    def __post_init__(self) -> None:
        for name, least in {
            "size_step": 1e-12,
            "min_size": 0,
            "min_value": 0,
            "timeout": 1e-3,
            "overtime": 1e-3,
        }.items():
            object.__setattr__(self, name, real_number(name, getattr(self, name), least, 1e9))
        for name, least in {"collar": 0, "max_requests": 1}.items():
            object.__setattr__(self, name, whole_number(name, getattr(self, name), least, 10**9))
        for name in ("can_amend", "feed_has_own_orders"):
            if not isinstance(getattr(self, name), bool):
                raise InputError(f"{name} = {reprlib.repr(getattr(self, name))}. Use True or False.")

    def fit(self, wanted: float, left: float, price: float) -> float:
        """The size nearest to `wanted` that the venue takes at this price, or 0 if it takes none within `left`."""
        smallest = max(self.min_size, self.min_value / abs(price) if price else 0)
        fewest = max(math.ceil(smallest / self.size_step - _ROUNDING), 1)
        steps, most = (math.floor(shares / self.size_step + _ROUNDING) for shares in (wanted, left))
        if most < fewest:
            return 0.0
        steps = min(max(steps, fewest), most)
        if 0 < most - steps < fewest:  # the rest would be too small to send
            steps = most - fewest if most >= 2 * fewest else most
        return tidy(steps * self.size_step, left)


def tidy(number: float, scale: float) -> float:
    """Without the dust of floating-point sums: to twelve digits of `scale`."""
    return round(number, 12 - math.ceil(math.log10(abs(scale) or 1)))
