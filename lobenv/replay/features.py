"""What a policy observes on market data: `LOBReplay-v0` ends at `GAIN`, and `LOBReplay-v1` goes on from there."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from gymnasium import spaces
from numpy.typing import NDArray

from lobenv.config.schema import Config
from lobenv.model import rules
from lobenv.model.observation import GAIN, RESTING, TIME_LEFT, observation_scales, write_observation
from lobenv.model.rules import CANCEL, LIMIT, Book, Parameters, order_size
from lobenv.replay.order import ROUNDING, Quote
from lobenv.replay.signals import HALF_LIVES, SOURCES, SUMS, decay
from lobenv.support.compiling import compiled, kernel
from lobenv.support.units import BID, SECOND

Observations = NDArray[np.float32]

TRUE_AHEAD, TRUE_OWN, TRUE_OPPOSITE, COVER, SPREAD, TRUE_IMBALANCE, FIRST_SUM = range(GAIN + 1, GAIN + 8)
FIRST_SIGNAL = FIRST_SUM + SUMS
#: With a clip, how many orders an even pace is ahead by. Such a task has no use for the gain, whose entry this is.
PACE = GAIN
FULL_VIEW = "true sizes, the spread and signals (LOBReplay-v1)"

_BOUND = 20.0


def full_space(config: Config, signals: Sequence[str]) -> spaces.Space[Any]:
    """The observation space of `LOBReplay-v1`, with an entry for each of the user's signals."""
    bound = np.full(FIRST_SIGNAL + len(signals), _BOUND, np.float32)
    bound[:GAIN] = 1
    space = spaces.Box(-bound, bound, dtype=np.float32)
    more = {"observations": FULL_VIEW, "signals": list(signals)}
    space.scales = observation_scales(config) | more  # type: ignore[attr-defined]
    return space


@kernel
def spread_of(observation: Any) -> float:
    return np.rint(np.exp(np.float64(observation[SPREAD])))


@compiled
def only_at_spread(spread: int, observations: Observations, actions: Any) -> Any:
    """These actions at the one spread that a model knows. At any other the order stays as it is, or at first rests."""
    for i, seen in enumerate(observations):
        if spread_of(seen) != spread:
            actions[i] = LIMIT if seen[RESTING] > -1 or seen[TIME_LEFT] == 1 else CANCEL
    return actions


@kernel
def _whole_lots(lots: float, least: int, params: Parameters) -> int:
    return int(min(max(lots + 0.5, least), params.max_queue))


@kernel
def seen_book(order: Any, quote: Quote, params: Parameters) -> Book:
    """The book as the model would have it: to the nearest lot, within the cap, with a lot begun still `left`."""
    rests = order.resting > 0
    own = 0 if rests and quote.bid < order.price else _whole_lots(quote.own, 1, params)
    left = min(math.ceil(order.left - ROUNDING / 10), params.quantity)
    has_place = rests and quote.bid == order.price and order.behind > ROUNDING
    ahead = min(_whole_lots(order.ahead, 0, params), own) if has_place else own
    resting = min(max(math.ceil(order.resting - ROUNDING / 10), 1), int(order_size(left, params))) * rests
    return Book(ahead, resting, own - ahead, _whole_lots(quote.opposite, 1, params), left)


@kernel
def write_lots(row: Any, order: Any, quote: Quote, params: Parameters, codes: Any) -> None:
    gain = rules.gain_so_far(order.left, order.mid, order.cash, params)
    write_observation(row, seen_book(order, quote, params), max(params.horizon - order.time, 0.0), gain, params, codes)


@kernel
def _squashed(value: float) -> float:
    return min(max(math.asinh(value), -_BOUND), _BOUND)


@kernel
def write_true_sizes(row: Any, order: Any, quote: Quote, params: Parameters) -> None:
    largest, next_order = order_size(params.quantity, params), max(order_size(order.left, params), ROUNDING)
    if params.clip:
        lead = rules.twap_lead(order.quantity, order.left, order.grid_index, params.interval, params.horizon)
        row[PACE] = _squashed((lead + rules.PACE_ROUNDING) / next_order)
    elif not params.tracks_gain:
        row[GAIN] = 0.0
    ahead = order.ahead if order.resting > 0 and quote.bid <= order.price else quote.own
    row[TRUE_AHEAD] = _squashed(ahead / largest)
    row[TRUE_OWN] = _squashed(quote.own / largest)
    row[TRUE_OPPOSITE] = _squashed(quote.opposite / largest)
    row[COVER] = min(quote.opposite / next_order, 1.0)
    row[SPREAD] = min(math.log(quote.ask - quote.bid), _BOUND)
    row[TRUE_IMBALANCE] = (quote.own - quote.opposite) / (quote.own + quote.opposite)


@kernel
def write_sums(row: Any, sums: Any, order: Any, quote: Quote, tape: Any, params: Parameters) -> None:
    """The sums of the order's row, as they stand now. Flows count against the two queues."""
    decisions = (order.start + order.elapsed - tape.time[order.row]) / SECOND / params.interval
    for life in range(len(HALF_LIVES)):
        kept = decay(decisions, HALF_LIVES[life]) * (1 if order.side == BID else -1)
        for source in range(len(SOURCES)):
            index = source * len(HALF_LIVES) + life
            unit = 1.0 if source == len(SOURCES) - 1 else quote.own + quote.opposite
            stored: Any = np.float32(sums[index])  # as a replay keeps it
            row[FIRST_SUM + index] = _squashed(stored * kept / unit)
