"""The state machine that works an order, on a recording and on a live feed alike.

A driver takes turns between `run`, which plays rows of a tape until a decision is due, and `act`. What happens at one
instant happens in this order: the tape's rows, a limit order's landing, a cancellation's or a market order's landing,
and the decision.

In a replay the `venue` of `lobenv.replay.fills` fills the order. On a live feed `venue` is None, and the driver reports
the real fills.
"""

from typing import Any

import numpy as np

from lobenv.model.rules import LIMIT, MARKET, Parameters, interval_end, order_size
from lobenv.replay import fills
from lobenv.replay.fills import Venue
from lobenv.replay.order import Quote, Rules, follow, land, mid_of, quote_of, update_queue, withdraw
from lobenv.simulator.episode import DEADLINE
from lobenv.support.compiling import kernel
from lobenv.support.units import SECOND

NEVER = np.iinfo(np.int64).max


@kernel
def _latency(params: Parameters) -> int:
    return round(params.latency * SECOND)


@kernel
def last_call(params: Parameters) -> int:
    """When the deadline's market order is sent. No later action could land before it."""
    return round(params.horizon * SECOND) - _latency(params)


@kernel
def next_grid_time(order: Any, params: Parameters) -> int:
    return round(interval_end(order.grid_index, params) * SECOND)


@kernel
def next_change(order: Any, tape: Any) -> int:
    return tape.time[order.row + 1] - order.start if order.row + 1 < len(tape.time) else NEVER


@kernel
def _follow(order: Any, quote: Quote, rules: Rules) -> None:
    trips = 1 if order.resting == 0 else 0 if rules.pegged else 2 if rules.cancel_first else 1
    follow(order, quote, trips * _latency(rules.params))


@kernel
def act(order: Any, action: int, tape: Any, rules: Rules) -> None:
    """Send what the decision asks for."""
    order.is_due = False
    if order.elapsed >= last_call(rules.params):
        return
    if order.is_overdue:  # so it does not rest where it was thought to
        order.resting, order.is_overdue = 0.0, False
    if action == MARKET or (action != LIMIT and order.wanted):
        order.is_withdrawing, order.withdraws_at = True, order.elapsed + _latency(rules.params)
    if action == MARKET:
        order.crossing = order_size(order.left, rules.params)
    elif action == LIMIT and order.working == 0:
        order.working = order_size(order.left, rules.params)
    order.wanted = action == LIMIT
    _follow(order, quote_of(order, tape, rules.lot_size), rules)


@kernel
def _land(order: Any, tape: Any, rules: Rules, venue: Venue | None) -> None:
    quote, order.elapsed = quote_of(order, tape, rules.lot_size), order.lands_at
    if rules.pegged:
        order.sent_price = quote.bid
    land(order, quote)
    if venue is None:
        order.is_overdue = quote.ask <= order.price
    elif quote.ask <= order.price:
        fills.fill_on_landing(order, quote, rules, venue)
    _follow(order, quote, rules)


@kernel
def meet_next_row(order: Any, tape: Any, rules: Rules, venue: Venue | None) -> None:
    side, before, row = order.side, quote_of(order, tape, rules.lot_size), order.row + 1
    order.row, order.elapsed = row, max(order.elapsed, tape.time[row] - order.start)
    after = quote_of(order, tape, rules.lot_size)
    sold = (tape.traded[side, row] + (tape.unseen[side, row] if rules.generous else 0.0)) / rules.lot_size
    sold = update_queue(order, before, sold, after, not (tape.switched[side, row] or tape.bridged[row]))
    if venue is None:
        order.is_overdue |= order.resting > 0 and after.ask <= order.price < before.ask
    else:
        fills.fill_at_row(order, before, sold, after, tape, rules, venue)


@kernel
def _hold(order: Any, tape: Any, rules: Rules, venue: Venue | None, timer: int, limit: int) -> bool:
    """Play the tape up to the next timer or the limit. Say whether the last fill or an event's decision came first."""
    until, is_event = min(timer, limit), False
    if not (order.working + order.taken + order.taken_deeper > 0 or rules.params.on_events):  # nothing to meet
        while next_change(order, tape) <= until:
            order.row += 1
    while order.left > 0:
        change = next_change(order, tape)
        if order.is_sent and order.lands_at < change and order.lands_at <= until:
            _land(order, tape, rules, venue)
        elif is_event:
            return True
        elif change <= until:
            meet_next_row(order, tape, rules, venue)
            if next_change(order, tape) > change:  # nobody gets between rows that share a time
                _follow(order, quote_of(order, tape, rules.lot_size), rules)
                is_event = rules.params.on_events and change < timer and order.crossing == 0
        else:
            order.elapsed = max(order.elapsed, until)
            return False
    return True


@kernel
def run(order: Any, tape: Any, rules: Rules, venue: Venue | None, limit: int) -> None:
    """Go on until a decision `is_due`, no lots are left, or `limit` nanoseconds of the episode have passed."""
    while order.left > 0 and not order.is_due:
        grid_time = next_grid_time(order, rules.params)
        withdraws = order.is_withdrawing and order.withdraws_at <= grid_time
        timer = order.withdraws_at if withdraws else grid_time
        if _hold(order, tape, rules, venue, timer, limit):
            order.is_due = order.left > 0
        elif timer > limit:
            break
        elif withdraws and rules.cancel_first and order.crossing > 0 and order.working > 0:
            withdraw(order)
            order.withdraws_at += _latency(rules.params)  # only now is the market order sent
        else:
            if withdraws:
                order.is_withdrawing = False
                withdraw(order)
            else:
                order.grid_index += 1
            is_deadline = order.grid_index == rules.params.grid_size
            if venue is not None:  # noqa: SIM102 (numba drops the branch only where this test stands alone)
                if is_deadline or (withdraws and order.crossing > 0):
                    quote = quote_of(order, tape, rules.lot_size)
                    fills.buy_at_market(order, quote, DEADLINE if is_deadline else MARKET, rules, venue)
            # Decisions pass while an action is on its way, or a market order's fills are not yet reported.
            order.is_due = not (withdraws or is_deadline or order.is_withdrawing or order.crossing > 0)
    order.time, order.mid = order.elapsed / SECOND, mid_of(quote_of(order, tape, rules.lot_size)) - order.arrival
