"""Episodes over a tape: where the agent's order stands, and when it is filled.

The recorded book never changes. The agent's order is laid over it, in shares, and recorded orders reach it by the
model's own rule: trades from the front of the queue, and cancellations from the back. Prices are in a buyer's terms,
so a seller's `own` side is the ask, and its prices change sign.
"""

from typing import Any, NamedTuple

import numpy as np

from lobenv.data.reading.columns import SECOND
from lobenv.data.tape import ASK, BID, Tape
from lobenv.model import rules
from lobenv.model.rules import CANCEL, LIMIT, MARKET, OWN, Book, Terms
from lobenv.simulator.episode import DEADLINE
from lobenv.support.compiling import kernel

_ROUNDING = 1e-9

# One episode. `start` and `elapsed` are nanoseconds, `price` is the resting order's and `arrival` the first mid.
# `cash` is in ticks from that mid times lots, and the last four fields are shares.
PLAY = np.dtype(
    [
        *((name, np.int64) for name in ("side", "start", "elapsed", "row", "grid_index", "price", "fill_count")),
        *((name, float) for name in ("arrival", "cash", "limit_lots", "ahead", "resting", "behind", "left")),
    ]
)
FILL = np.dtype([("time", float), ("lots", float), ("price", float), ("fee", float), ("reason", np.int64)])


class Setting(NamedTuple):
    """What all episodes share. `fills` logs a step of a single episode, and has no entries otherwise."""

    tape: Tape
    terms: Terms
    lot_size: float
    fills: Any


@kernel
def _own_price(play: Any, tape: Tape, row: int) -> int:
    return tape.price[BID, row] if play.side == BID else -tape.price[ASK, row]


@kernel
def _opposite_price(play: Any, tape: Tape, row: int) -> int:
    return tape.price[ASK, row] if play.side == BID else -tape.price[BID, row]


@kernel
def _fill(play: Any, shares: float, price: float, reason: int, setting: Setting) -> None:
    terms, lots = setting.terms, shares / setting.lot_size
    fee = terms.maker_fee if reason == LIMIT else terms.taker_fee
    play.cash += lots * (price - play.arrival + fee)
    play.left = play.left - shares if play.left - shares > _ROUNDING * setting.lot_size else 0.0
    play.resting = play.left if reason == LIMIT else 0.0
    play.limit_lots += lots * (reason == LIMIT)
    if play.fill_count < len(setting.fills):
        fill = setting.fills[play.fill_count]
        fill.time, fill.lots, fill.fee, fill.reason = play.elapsed / SECOND, lots, fee, reason
        fill.price = terms.direction * (price - play.arrival)
    play.fill_count += 1


@kernel
def _buy_the_rest(play: Any, reason: int, setting: Setting) -> None:
    tape, terms = setting.tape, setting.terms
    shown = tape.size[1 - play.side, play.row]
    impact = terms.impact * max(play.left - shown, 0.0) / setting.lot_size
    _fill(play, play.left, _opposite_price(play, tape, play.row) + impact, reason, setting)


@kernel
def _join(play: Any, tape: Tape) -> None:
    play.price = _own_price(play, tape, play.row)
    play.ahead, play.resting, play.behind = tape.size[play.side, play.row], play.left, 0.0


@kernel
def _receive(play: Any, kind: int, shares: float, setting: Setting) -> None:
    book = Book(play.ahead, play.resting, play.behind, 1.0, play.left)  # type: ignore[arg-type]
    after = rules.receive_order(book, OWN, kind, shares, np.inf).book  # type: ignore[arg-type]
    play.ahead, play.behind = after.ahead, after.behind
    if play.resting - after.resting > _ROUNDING * setting.lot_size:
        _fill(play, play.resting - after.resting, play.price, LIMIT, setting)


@kernel
def _meet_row(play: Any, setting: Setting) -> None:
    """What the row that the episode has just reached does to its resting order."""
    tape, row, side = setting.tape, play.row, play.side
    before, after = _own_price(play, tape, row - 1), _own_price(play, tape, row)
    traded = tape.traded[side, row]
    if traded > 0 and before <= play.price:
        _receive(play, MARKET, traded, setting)
    if after < play.price:  # the recorded queue is gone, and the order rests alone
        play.ahead = play.behind = 0.0
    elif after == play.price and before < play.price:
        play.behind = tape.size[side, row]
    elif after == before == play.price and not (tape.switched[side, row] or tape.bridged[row]):
        change = tape.size[side, row] - tape.size[side, row - 1] + traded
        _receive(play, LIMIT if change > 0 else CANCEL, abs(change), setting)
    if play.resting > 0 and _opposite_price(play, tape, row) <= play.price:  # that quote would have traded with it
        _fill(play, play.resting, play.price, LIMIT, setting)


@kernel
def _can_decide(play: Any, setting: Setting) -> bool:
    """The model's regeneration takes no time, so no decision falls within one."""
    prices = setting.tape.price
    return prices[ASK, play.row] - prices[BID, play.row] == 2 * setting.terms.half_spread


@kernel
def _hold(play: Any, until: int, setting: Setting) -> bool:
    """Play the tape up to `until` nanoseconds into the episode. Say whether a fill or a decision came first."""
    tape, last_row = setting.tape, len(setting.tape.time) - 1
    while play.row < last_row and tape.time[play.row + 1] - play.start <= until:
        play.row += 1
        play.elapsed = tape.time[play.row] - play.start
        if play.resting > 0:
            _meet_row(play, setting)
            if play.left == 0:
                return True
        # The agent cannot get between rows that share a time.
        if play.row == last_row or tape.time[play.row + 1] > tape.time[play.row]:
            if play.resting > 0 and _own_price(play, tape, play.row) > play.price:
                _join(play, tape)
            if setting.terms.on_events and play.elapsed < until and _can_decide(play, setting):
                return True
    play.elapsed = until
    return False


@kernel
def _step(play: Any, action: int, setting: Setting) -> None:
    terms = setting.terms
    play.fill_count = 0
    if action == MARKET:
        _buy_the_rest(play, MARKET, setting)
        return
    if action == CANCEL:
        play.resting = 0.0
    elif play.resting == 0:
        _join(play, setting.tape)
    while True:
        is_last = play.grid_index + 1 == terms.grid_size
        until = terms.horizon if is_last else (play.grid_index + 1) * terms.interval
        if _hold(play, round(until * SECOND), setting):
            return
        play.grid_index += 1
        if is_last:
            _buy_the_rest(play, DEADLINE, setting)
        if is_last or _can_decide(play, setting):
            return


@kernel
def step_plays(plays: Any, chosen: Any, actions: Any, setting: Setting) -> None:
    """Take each chosen episode to its next decision, or to its end."""
    for i in range(len(chosen)):
        _step(plays[chosen[i]], actions[i], setting)
