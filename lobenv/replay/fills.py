"""One episode over a tape: when actions land, and what is filled at which price.

The recorded book never changes. `lobenv.replay.order` lays the agent's order over it, in a buyer's terms.
"""

from typing import Any, NamedTuple

import numpy as np

from lobenv.data.tape import Tape
from lobenv.model import rules
from lobenv.model.rules import CANCEL, LIMIT, MARKET, Parameters
from lobenv.replay import order
from lobenv.replay.order import ORDER_FIELDS, ROUNDING, Quote
from lobenv.simulator.episode import DEADLINE, clear_report, record_fill
from lobenv.simulator.streams import STREAM_FIELDS
from lobenv.support.compiling import kernel
from lobenv.support.units import ASK, BID, SECOND

REPLAYED = np.dtype([*ORDER_FIELDS, ("row", np.int64), ("limit_lots", float), *STREAM_FIELDS])

_NEVER = np.iinfo(np.int64).max


class Stage(NamedTuple):
    """What all episodes share."""

    tape: Tape
    params: Parameters
    lot_size: float
    pegged: bool  # the exchange keeps the order at the bid
    generous: bool  # trades for which no queue is seen to fall fill orders too
    skips: bool  # decisions at any but the config's spread


@kernel
def market_quote(stage: Stage, row: int) -> Quote:
    price, size = stage.tape.price, stage.tape.size
    return Quote(price[BID, row], price[ASK, row], size[BID, row] / stage.lot_size, size[ASK, row] / stage.lot_size)


@kernel
def quote_of(episode: Any, stage: Stage) -> Quote:
    return order.facing(market_quote(stage, episode.row), episode.side)


@kernel
def _may_decide(episode: Any, stage: Stage) -> bool:
    quote = market_quote(stage, episode.row)
    return not stage.skips or quote.ask - quote.bid == 2 * stage.params.half_spread


@kernel
def _fill(episode: Any, report: Any, fills: Any, lots: float, price: float, reason: int, params: Parameters) -> None:
    episode.time = episode.elapsed / SECOND
    record_fill(episode, report, fills, lots, price - episode.arrival, reason, params)
    episode.left = episode.left - lots if episode.left - lots > ROUNDING else 0.0
    episode.resting = min(episode.resting, episode.left)
    episode.limit_lots += lots * (reason == LIMIT)


@kernel
def _buy_the_rest(episode: Any, report: Any, fills: Any, reason: int, stage: Stage) -> None:
    """Each lot that the ask lacks costs a tick more, or as much more as the config's impact says."""
    quote = quote_of(episode, stage)
    impact = max(stage.params.impact, 1 / episode.left) * max(episode.left - quote.opposite, 0.0)
    _fill(episode, report, fills, episode.left, quote.ask + impact, reason, stage.params)


@kernel
def _follow(episode: Any, quote: Quote, stage: Stage) -> None:
    is_free = stage.pegged and episode.resting > 0
    order.follow(episode, quote, 0 if is_free else round(stage.params.latency * SECOND))


@kernel
def _land(episode: Any, report: Any, fills: Any, stage: Stage) -> None:
    quote, episode.elapsed = quote_of(episode, stage), episode.lands_at
    if stage.pegged:
        episode.sent_price = quote.bid
    order.land(episode, quote)
    if quote.ask <= episode.price:  # the ask came down while the order was on its way
        _fill(episode, report, fills, min(episode.left, quote.opposite), float(quote.ask), MARKET, stage.params)
    _follow(episode, quote, stage)


@kernel
def _passed_over(episode: Any, before: Quote, stage: Stage) -> float:
    """Lots traded since the last snapshot that the order would have had first: below its price, or at it if alone."""
    trades, lots = stage.tape.trades, 0.0
    for trade in range(trades.ends[episode.row - 1], trades.ends[episode.row]):
        price = trades.price[trade] if episode.side == BID else -trades.price[trade]
        if price < episode.price or before.bid < price == episode.price:
            lots += trades.size[trade] / stage.lot_size
    return min(lots, episode.resting)


@kernel
def _meet_next_row(episode: Any, report: Any, fills: Any, stage: Stage) -> None:
    tape, side, before, row = stage.tape, episode.side, quote_of(episode, stage), episode.row + 1
    episode.row, episode.elapsed = row, tape.time[row] - episode.start
    sold = tape.traded[side, row] + (tape.unseen[side, row] if stage.generous else 0.0)
    is_order_flow = not (tape.switched[side, row] or tape.bridged[row])
    filled = order.meet(episode, before, sold / stage.lot_size, quote_of(episode, stage), is_order_flow)
    passed = _passed_over(episode, before, stage) if len(tape.trades.ends) else 0.0
    if passed > 0:
        filled, episode.ahead, episode.behind = max(filled, passed), 0.0, episode.ahead + episode.behind
    if filled > ROUNDING:
        _fill(episode, report, fills, filled, float(episode.price), LIMIT, stage.params)


@kernel
def _next_change(episode: Any, tape: Tape) -> int:
    return tape.time[episode.row + 1] - episode.start if episode.row + 1 < len(tape.time) else _NEVER


@kernel
def _hold(episode: Any, report: Any, fills: Any, until: int, stage: Stage) -> bool:
    """Play the tape up to `until` nanoseconds into the episode. Say whether the last fill or a decision came first."""
    is_event = False
    if not (episode.wanted or episode.is_sent or episode.resting > 0 or stage.params.on_events):  # nothing to meet
        while _next_change(episode, stage.tape) <= until:
            episode.row += 1
    while episode.left > 0:
        change = _next_change(episode, stage.tape)
        if episode.is_sent and episode.lands_at < change and episode.lands_at <= until:
            _land(episode, report, fills, stage)
        elif is_event:
            return True
        elif change <= until:
            _meet_next_row(episode, report, fills, stage)
            if _next_change(episode, stage.tape) > change:  # nobody gets between rows that share a time
                _follow(episode, quote_of(episode, stage), stage)
                is_event = stage.params.on_events and change < until and _may_decide(episode, stage)
        else:
            episode.elapsed = until
            return False
    return True


@kernel
def _interval_end(episode: Any, params: Parameters) -> int:
    return round(rules.interval_end(episode.grid_index, params) * SECOND)


@kernel
def _play(episode: Any, action: int, report: Any, fills: Any, stage: Stage) -> None:
    params = stage.params
    landing = episode.elapsed + round(params.latency * SECOND)
    if landing < round(params.horizon * SECOND):  # or else the deadline's market order gets there first
        was_wanted, episode.wanted = episode.wanted, action == LIMIT
        _follow(episode, quote_of(episode, stage), stage)
        if action == MARKET or (action == CANCEL and was_wanted):
            if _hold(episode, report, fills, landing, stage):
                return
            episode.resting = 0.0
            if action == MARKET:
                _buy_the_rest(episode, report, fills, MARKET, stage)
                return
            while _interval_end(episode, params) < landing:  # only where tune tries a latency beyond the interval
                episode.grid_index += 1
    while not _hold(episode, report, fills, _interval_end(episode, params), stage):
        episode.grid_index += 1
        if episode.grid_index == params.grid_size:
            _buy_the_rest(episode, report, fills, DEADLINE, stage)
        if episode.left == 0 or _may_decide(episode, stage):
            return


@kernel
def step_episode(episode: Any, action: int, report: Any, fills: Any, stage: Stage) -> None:
    """Take an episode to its next decision, or to its end."""
    clear_report(report)
    _play(episode, action, report, fills, stage)
    episode.time, episode.mid = episode.elapsed / SECOND, order.mid_of(quote_of(episode, stage)) - episode.arrival


@kernel
def begin_episode(episode: Any, side: int, time: int, stage: Stage) -> None:
    order.begin(episode, side, time, float(stage.params.quantity))
    episode.row, episode.limit_lots = np.searchsorted(stage.tape.time, time, "right") - 1, 0.0
    episode.arrival = order.mid_of(quote_of(episode, stage))
