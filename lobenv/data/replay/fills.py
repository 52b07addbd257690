"""Episodes over a tape: where the agent's order stands, and when it is filled.

The recorded book never changes. The agent's order is laid over it, in shares, and recorded orders reach it by the
model's own rule: trades from the front of the queue, and cancellations from the back. Prices are in a buyer's terms,
so a seller's `own` side is the ask, and its prices change sign.
"""

from typing import Any, NamedTuple

import numpy as np

from lobenv.data.reading.cells import SECOND
from lobenv.data.tape import ASK, BID, Tape
from lobenv.model import rules
from lobenv.model.rules import CANCEL, LIMIT, MARKET, OWN, Book, Parameters
from lobenv.simulator.episode import DEADLINE
from lobenv.support.compiling import kernel

_ROUNDING = 1e-9

# One episode. `start` and `elapsed` are nanoseconds, `price` is the resting order's and `arrival` the first mid.
# `cash` is in ticks from that mid times lots, and the last four fields are shares.
EPISODE = np.dtype(
    [
        *((name, np.int64) for name in ("side", "start", "elapsed", "row", "grid_index", "price", "fill_count")),
        *((name, float) for name in ("arrival", "cash", "limit_lots", "ahead", "resting", "behind", "left")),
    ]
)
FILL = np.dtype([("time", float), ("lots", float), ("price", float), ("fee", float), ("reason", np.int64)])


class ReplayContext(NamedTuple):
    """What all episodes share. `fills` logs a step of a single episode, and has no entries otherwise."""

    tape: Tape
    params: Parameters
    lot_size: float
    fills: Any


@kernel
def _own_price(episode: Any, tape: Tape, row: int) -> int:
    return tape.price[BID, row] if episode.side == BID else -tape.price[ASK, row]


@kernel
def _opposite_price(episode: Any, tape: Tape, row: int) -> int:
    return tape.price[ASK, row] if episode.side == BID else -tape.price[BID, row]


@kernel
def _fill(episode: Any, shares: float, price: float, reason: int, context: ReplayContext) -> None:
    params, lots = context.params, shares / context.lot_size
    fee = params.maker_fee if reason == LIMIT else params.taker_fee
    episode.cash += lots * (price - episode.arrival + fee)
    episode.left = episode.left - shares if episode.left - shares > _ROUNDING * context.lot_size else 0.0
    episode.resting = episode.left if reason == LIMIT else 0.0
    episode.limit_lots += lots * (reason == LIMIT)
    if episode.fill_count < len(context.fills):
        fill = context.fills[episode.fill_count]
        fill.time, fill.lots, fill.fee, fill.reason = episode.elapsed / SECOND, lots, fee, reason
        fill.price = params.direction * (price - episode.arrival)
    episode.fill_count += 1


@kernel
def _buy_the_rest(episode: Any, reason: int, context: ReplayContext) -> None:
    tape, params = context.tape, context.params
    shown = tape.size[1 - episode.side, episode.row]
    impact = params.impact * max(episode.left - shown, 0.0) / context.lot_size
    _fill(episode, episode.left, _opposite_price(episode, tape, episode.row) + impact, reason, context)


@kernel
def _join(episode: Any, tape: Tape) -> None:
    episode.price = _own_price(episode, tape, episode.row)
    episode.ahead, episode.resting, episode.behind = tape.size[episode.side, episode.row], episode.left, 0.0


@kernel
def _receive(episode: Any, kind: int, shares: float, context: ReplayContext) -> None:
    book = Book(episode.ahead, episode.resting, episode.behind, 1.0, episode.left)  # type: ignore[arg-type]
    after = rules.receive_order(book, OWN, kind, shares, np.inf, False).book  # type: ignore[arg-type]
    episode.ahead, episode.behind = after.ahead, after.behind
    if episode.resting - after.resting > _ROUNDING * context.lot_size:
        _fill(episode, episode.resting - after.resting, episode.price, LIMIT, context)


@kernel
def _meet_row(episode: Any, context: ReplayContext) -> None:
    """What the row that the episode has just reached does to its resting order."""
    tape, row, side = context.tape, episode.row, episode.side
    before, after = _own_price(episode, tape, row - 1), _own_price(episode, tape, row)
    traded = tape.traded[side, row]
    if traded > 0 and before <= episode.price:
        _receive(episode, MARKET, traded, context)
    if after < episode.price:  # the recorded queue is gone, and the order rests alone
        episode.ahead = episode.behind = 0.0
    elif after == episode.price and before < episode.price:
        episode.behind = tape.size[side, row]
    elif after == before == episode.price and not (tape.switched[side, row] or tape.bridged[row]):
        change = tape.size[side, row] - tape.size[side, row - 1] + traded
        _receive(episode, LIMIT if change > 0 else CANCEL, abs(change), context)
    if (
        episode.resting > 0 and _opposite_price(episode, tape, row) <= episode.price
    ):  # that quote would have traded with it
        _fill(episode, episode.resting, episode.price, LIMIT, context)


@kernel
def _can_decide(episode: Any, context: ReplayContext) -> bool:
    """The model's regeneration takes no time, so no decision falls within one."""
    prices = context.tape.price
    return prices[ASK, episode.row] - prices[BID, episode.row] == 2 * context.params.half_spread


@kernel
def _hold(episode: Any, until: int, context: ReplayContext) -> bool:
    """Play the tape up to `until` nanoseconds into the episode. Say whether a fill or a decision came first."""
    tape, last_row = context.tape, len(context.tape.time) - 1
    while episode.row < last_row and tape.time[episode.row + 1] - episode.start <= until:
        episode.row += 1
        episode.elapsed = tape.time[episode.row] - episode.start
        if episode.resting > 0:
            _meet_row(episode, context)
            if episode.left == 0:
                return True
        # The agent cannot get between rows that share a time.
        if episode.row == last_row or tape.time[episode.row + 1] > tape.time[episode.row]:
            if episode.resting > 0 and _own_price(episode, tape, episode.row) > episode.price:
                _join(episode, tape)
            if context.params.on_events and episode.elapsed < until and _can_decide(episode, context):
                return True
    episode.elapsed = until
    return False


@kernel
def _step(episode: Any, action: int, context: ReplayContext) -> None:
    params = context.params
    episode.fill_count = 0
    if action == MARKET:
        _buy_the_rest(episode, MARKET, context)
        return
    if action == CANCEL:
        episode.resting = 0.0
    elif episode.resting == 0:
        _join(episode, context.tape)
    while True:
        is_last = episode.grid_index + 1 == params.grid_size
        until = params.horizon if is_last else (episode.grid_index + 1) * params.interval
        if _hold(episode, round(until * SECOND), context):
            return
        episode.grid_index += 1
        if is_last:
            _buy_the_rest(episode, DEADLINE, context)
        if is_last or _can_decide(episode, context):
            return


@kernel
def step_episodes(episodes: Any, chosen: Any, actions: Any, context: ReplayContext) -> None:
    """Take each chosen episode to its next decision, or to its end."""
    for i in range(len(chosen)):
        _step(episodes[chosen[i]], actions[i], context)
