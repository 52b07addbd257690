"""Episodes over a tape: where the agent's order stands, and when it is filled.

The recorded book never changes. The agent's order is laid over it, in fractions of a lot, and recorded orders reach it
by the model's own rules for an agent with no footprint. Prices are in a buyer's terms, so a seller's own side is the
ask, and its prices change sign.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from lobenv.data.reading.cells import SECOND
from lobenv.data.tape import ASK, BID, Tape
from lobenv.model import rules
from lobenv.model.observation import write_observation
from lobenv.model.rules import CANCEL, LIMIT, MARKET, OWN, Book, Parameters
from lobenv.simulator.episode import DEADLINE, clear_report, gain_of, record_fill
from lobenv.simulator.streams import STREAM_FIELDS
from lobenv.support.compiling import kernel

_ROUNDING = 1e-9  # of a lot

# `start` and `elapsed` are nanoseconds, and `time` is `elapsed` in seconds. `price`, the resting order's, and
# `arrival`, the first mid, are ticks on the tape's scale. `mid` and `cash` are measured from `arrival`.
EPISODE = np.dtype(
    [
        *((name, np.int64) for name in ("side", "start", "elapsed", "row", "grid_index", "price")),
        *((name, float) for name in ("arrival", "mid", "cash", "time", "limit_lots", *Book._fields)),
        *STREAM_FIELDS,
    ]
)


class ReplayContext(NamedTuple):
    """What all episodes share."""

    tape: Tape
    params: Parameters
    lot_size: float
    size_codes: Any


@kernel
def _own_price(episode: Any, tape: Tape, row: int) -> int:
    return tape.price[BID, row] if episode.side == BID else -tape.price[ASK, row]


@kernel
def _opposite_price(episode: Any, tape: Tape, row: int) -> int:
    return tape.price[ASK, row] if episode.side == BID else -tape.price[BID, row]


@kernel
def mid_at(episode: Any, tape: Tape, row: int) -> float:
    return (_own_price(episode, tape, row) + _opposite_price(episode, tape, row)) / 2 - episode.arrival


@kernel
def _has_usual_spread(episode: Any, context: ReplayContext) -> bool:
    """Any other spread is a regeneration under way, which takes no time in the model."""
    prices = context.tape.price
    return prices[ASK, episode.row] - prices[BID, episode.row] == 2 * context.params.half_spread


@kernel
def _shown_book(episode: Any, context: ReplayContext) -> Any:
    """The recorded queues, as an agent out of the book meets them."""
    own, opposite = context.tape.size[episode.side, episode.row], context.tape.size[1 - episode.side, episode.row]
    return Book(own / context.lot_size, 0.0, 0.0, opposite / context.lot_size, episode.left)  # type: ignore[arg-type]


@kernel
def _join(episode: Any, context: ReplayContext) -> None:
    episode.price = _own_price(episode, context.tape, episode.row)
    rules.write_book(episode, rules.join(_shown_book(episode, context)))


@kernel
def _fill(episode: Any, report: Any, fills: Any, lots: float, price: float, reason: int, params: Parameters) -> None:
    episode.time = episode.elapsed / SECOND
    record_fill(episode, report, fills, lots, price - episode.arrival, reason, params)
    episode.left = episode.left - lots if episode.left - lots > _ROUNDING else 0.0
    episode.resting = episode.left if reason == LIMIT else 0.0
    episode.limit_lots += lots * (reason == LIMIT)


@kernel
def _buy_the_rest(episode: Any, report: Any, fills: Any, reason: int, context: ReplayContext) -> None:
    ask, params = _opposite_price(episode, context.tape, episode.row), context.params
    impact = rules.purchase_impact(_shown_book(episode, context), params)
    _fill(episode, report, fills, episode.left, ask + impact, reason, params)


@kernel
def _receive(episode: Any, kind: int, shares: float, context: ReplayContext) -> float:
    """Another trader's order reaches the agent's queue. Give the lots of the agent's that it fills."""
    lots, no_cap = shares / context.lot_size, np.inf
    after = rules.receive_order(rules.read_book(episode), OWN, kind, lots, no_cap, False).book  # type: ignore[arg-type]
    episode.ahead, episode.behind = after.ahead, after.behind
    return episode.resting - after.resting


@kernel
def _meet_row(episode: Any, context: ReplayContext) -> float:
    """Move the resting order by the row that the episode has just reached, and give the lots filled."""
    tape, row, side = context.tape, episode.row, episode.side
    before, after = _own_price(episode, tape, row - 1), _own_price(episode, tape, row)
    traded = tape.traded[side, row]
    filled = _receive(episode, MARKET, traded, context) if traded > 0 and before <= episode.price else 0.0
    if after < episode.price:  # the recorded queue is gone, and the order rests alone
        episode.ahead = episode.behind = 0.0
    elif after == episode.price and before < episode.price:
        episode.behind = tape.size[side, row] / context.lot_size
    elif after == before == episode.price and not (tape.switched[side, row] or tape.bridged[row]):
        change = tape.size[side, row] - tape.size[side, row - 1] + traded
        _receive(episode, LIMIT if change > 0 else CANCEL, abs(change), context)
    # A quote at the order's price would have traded with it.
    return episode.resting if _opposite_price(episode, tape, row) <= episode.price else filled


@kernel
def _hold(episode: Any, report: Any, fills: Any, until: int, context: ReplayContext) -> bool:
    """Play the tape up to `until` nanoseconds into the episode. Say whether the last fill or a decision came first."""
    tape, params, last_row = context.tape, context.params, len(context.tape.time) - 1
    while episode.row < last_row and tape.time[episode.row + 1] - episode.start <= until:
        episode.row += 1
        episode.elapsed = tape.time[episode.row] - episode.start
        # The agent cannot get between rows that share a time.
        is_settled = episode.row == last_row or tape.time[episode.row + 1] > tape.time[episode.row]
        if episode.resting > 0:
            filled, bid = _meet_row(episode, context), _own_price(episode, tape, episode.row)
            if is_settled and bid < episode.price and _has_usual_spread(episode, context):
                filled = episode.resting  # the price has moved down through the order
            if filled > _ROUNDING:
                _fill(episode, report, fills, filled, episode.price, LIMIT, params)
            if episode.left == 0:
                return True
            if is_settled and bid > episode.price:
                _join(episode, context)
        if params.on_events and is_settled and episode.elapsed < until and _has_usual_spread(episode, context):
            return True
    episode.elapsed = until
    return False


@kernel
def _play(episode: Any, action: int, report: Any, fills: Any, context: ReplayContext) -> None:
    params = context.params
    if rules.action_lands(episode.grid_index, params):
        if params.latency and _hold(episode, report, fills, episode.elapsed + round(params.latency * SECOND), context):
            return
        if action == MARKET:
            _buy_the_rest(episode, report, fills, MARKET, context)
            return
        if action == CANCEL:
            episode.resting = 0.0
        elif episode.resting == 0:
            _join(episode, context)
    while not _hold(episode, report, fills, round(rules.interval_end(episode.grid_index, params) * SECOND), context):
        episode.grid_index += 1
        if episode.grid_index == params.grid_size:
            _buy_the_rest(episode, report, fills, DEADLINE, context)
        if episode.left == 0 or _has_usual_spread(episode, context):
            return


@kernel
def step_episode(episode: Any, action: int, report: Any, fills: Any, context: ReplayContext) -> None:
    """Take an episode to its next decision, or to its end."""
    clear_report(report)
    _play(episode, action, report, fills, context)
    episode.time, episode.mid = episode.elapsed / SECOND, mid_at(episode, context.tape, episode.row)


@kernel
def begin_episode(episode: Any, side: int, time: int, context: ReplayContext) -> None:
    episode.side, episode.start, episode.row = side, time, np.searchsorted(context.tape.time, time, "right") - 1
    episode.elapsed = episode.grid_index = 0
    episode.arrival = episode.mid = episode.cash = episode.time = episode.limit_lots = episode.resting = 0.0
    episode.arrival, episode.left = mid_at(episode, context.tape, episode.row), context.params.quantity


@kernel
def _whole_lots(lots: float, least: int, params: Parameters) -> int:
    return int(min(max(lots + 0.5, least), params.max_queue))


@kernel
def seen_book(episode: Any, context: ReplayContext) -> Book:
    """The book as the agent sees it: to the nearest lot, within the cap, with a lot begun still `left`."""
    params, shown, rests = context.params, _shown_book(episode, context), episode.resting > 0
    alone = rests and _own_price(episode, context.tape, episode.row) < episode.price
    own, left = 0 if alone else _whole_lots(shown.ahead, 1, params), math.ceil(episode.left - _ROUNDING / 10)
    ahead = min(_whole_lots(episode.ahead, 0, params), own) if rests and episode.behind > _ROUNDING else own
    return Book(ahead, left * rests, own - ahead, _whole_lots(shown.opposite, 1, params), left)


@kernel
def observe_episode(episode: Any, observation: Any, context: ReplayContext) -> None:
    params, book = context.params, seen_book(episode, context)
    time_left = max(params.horizon - episode.time, 0.0)
    write_observation(observation, book, time_left, gain_of(episode, params), params, context.size_codes)
