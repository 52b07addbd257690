"""Signals, made from the past alone: decaying sums of what the book did, and a user's forecasts on a common scale."""

from typing import Any

import numpy as np

from lobenv.replay.order import Quote, mid_of
from lobenv.support.compiling import kernel

#: Each is positive where it favours a rise. The sums are laid out as `[source, half-life]`, flattened.
SOURCES = ("order flow", "trades", "price moves")
HALF_LIVES = (1, 5, 30)  # in decisions
SUMS = len(SOURCES) * len(HALF_LIVES)

_BREAK = 60  # decisions with no change, after which the next says nothing of the flow of orders


@kernel
def decay(decisions: float, half_life: int) -> float:
    return np.exp2(-decisions / half_life)


@kernel
def _order_flow(before: Quote, after: Quote) -> float:
    """The order-flow imbalance of Cont, Kukanov and Stoikov (2014): lots that the bid gained and the ask lost."""
    at_bid = after.own * (after.bid >= before.bid) - before.own * (after.bid <= before.bid)
    at_ask = after.opposite * (after.ask <= before.ask) - before.opposite * (after.ask >= before.ask)
    return at_bid - at_ask


@kernel
def add_change(sums: Any, decisions: float, before: Quote, net_bought: float, after: Quote) -> None:
    """Let `decisions` intervals pass, and add one change of the book."""
    changes = (_order_flow(before, after), net_bought, mid_of(after) - mid_of(before))
    for life in range(len(HALF_LIVES)):
        kept = decay(decisions, HALF_LIVES[life])
        for source in range(len(changes)):
            index = source * len(HALF_LIVES) + life
            sums[index] = sums[index] * kept + changes[source] * (decisions < _BREAK)


@kernel
def standardise(moments: Any, value: float) -> float:
    """A forecast less the mean of its values so far, over their deviation. `moments` holds Welford's three sums."""
    moments[0] += 1
    step = value - moments[1]
    moments[1] += step / moments[0]
    moments[2] += step * (value - moments[1])
    return np.arcsinh((value - moments[1]) / np.sqrt(moments[2] / moments[0])) if moments[2] > 0 else 0.0
