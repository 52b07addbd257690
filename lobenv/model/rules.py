"""The rules of the book, written once for the envs and the solver.

Everything is in a buyer's terms: `own` is the bid, `opposite` the ask, and prices are ticks from the arrival mid.
The functions are pure. Chance enters only through which order arrives and which regeneration row is drawn.
"""

from typing import Any, NamedTuple

import numpy as np

from lobenv.support.compiling import kernel

# The agent's actions, which are also the kinds of other traders' orders.
CANCEL, LIMIT, MARKET = 0, 1, 2
ACTION_NAMES = ("cancel", "limit", "market")

OWN, OPPOSITE, NEITHER = 0, 1, -1

PACE_ROUNDING = 1e-6  # of a lot


class Book(NamedTuple):
    """Lots in the two queues, and lots `left` to buy. Out of the book, only `ahead + behind` has a meaning."""

    ahead: int
    resting: int
    behind: int
    opposite: int
    left: int


class Effect(NamedTuple):
    """The book after an order and before any regeneration, and the side that it emptied or NEITHER."""

    book: Book
    happened: bool
    emptied: int


class Parameters(NamedTuple):
    """The numbers of a config that compiled code needs."""

    on_events: bool
    footprint: bool
    latency: float
    tracks_gain: bool
    clip: Any  # lots, or 0 where one order can carry the whole quantity; see `order_size`
    inventory_cost: float
    max_queue: int
    quantity: int
    half_spread: float
    impact: float
    missing_lots: float
    maker_fee: float
    taker_fee: float
    waiting_cost: float
    horizon: float
    interval: float
    grid_size: int
    long_run: bool
    marked: bool
    linear: bool
    direction: int  # +1 for a buyer, -1 for a seller


#: The first fields of `Parameters`, as most configs have them.
USUAL_RULES = (False, True, 0.0, False, 0, 0.0)


@kernel
def read_book(record: Any) -> Book:
    return Book(record.ahead, record.resting, record.behind, record.opposite, record.left)


@kernel
def write_book(record: Any, book: Book) -> None:
    record.ahead, record.resting, record.behind, record.opposite, record.left = book


@kernel
def seen_size(book: Any, footprint: bool) -> Any:
    """The own queue as other traders see it: with the agent's order only if that leaves a footprint."""
    return book.ahead + book.resting * footprint + book.behind


@kernel
def looked_up_size(book: Book, max_queue: int, footprint: bool) -> int:
    """The own queue's size wherever a rate or a regeneration row is looked up."""
    return max(min(seen_size(book, footprint), max_queue), 1)


@kernel
def has_room(queue: Any, size: Any, max_queue: int) -> Any:
    """Whether another trader's limit order fits under the cap."""
    return queue + size <= max_queue


@kernel
def receive_order(book: Book, side: int, kind: int, size: int, max_queue: int, footprint: bool) -> Effect:
    """Another trader's order arrives. Masks stand in for branches, as no processor can predict these."""
    ahead, resting, behind, opposite, left = book
    own_size, opposite_size = size * (side == OWN), size * (side == OPPOSITE)

    joined = own_size * ((kind == LIMIT) & has_room(seen_size(book, footprint), size, max_queue))
    cancelled, traded = own_size * (kind == CANCEL), own_size * (kind == MARKET)
    cancelled_behind = min(cancelled, behind)
    taken_ahead = min(cancelled - cancelled_behind + traded, ahead)
    filled = min(max(traded - ahead, 0), resting)
    traded_behind = min(max(traded - ahead - resting * footprint, 0), behind)

    added = opposite_size * ((kind == LIMIT) & has_room(opposite, size, max_queue))
    removed = min(opposite_size * (kind != LIMIT), opposite)

    after = Book(
        ahead - taken_ahead,
        resting - filled,
        behind + joined - cancelled_behind - traded_behind,
        opposite + added - removed,
        left - filled,
    )
    happened = joined + cancelled_behind + taken_ahead + filled + traded_behind + added + removed > 0
    return Effect(after, happened, emptied_side(after, footprint))


@kernel
def emptied_side(book: Book, footprint: bool) -> int:
    if book.opposite == 0:
        return OPPOSITE
    return OWN if seen_size(book, footprint) == 0 else NEITHER


@kernel
def order_size(left: Any, params: Parameters) -> Any:
    """The lots that the agent's next order carries: one clip, or all that are left. Only the deadline takes more."""
    return np.minimum(left, params.clip) if params.clip else left


@kernel
def twap_lead(quantity: Any, left: Any, grid_index: Any, interval: float, horizon: float) -> Any:
    """The lots by which an even pace will be ahead at the end of this interval."""
    return quantity * np.minimum((grid_index + 1) * interval / horizon, 1.0) - (quantity - left)


@kernel
def join(book: Book, lots: int) -> Book:
    """The agent joins the back of the queue with these lots. An order that rests stays as it is."""
    if book.resting > 0:
        return book
    return Book(book.ahead + book.behind, lots, 0, book.opposite, book.left)


@kernel
def withdraw(book: Book) -> Book:
    """The agent leaves the queue, which empties it if no other lot is there."""
    return Book(book.ahead + book.behind, 0, 0, book.opposite, book.left)


@kernel
def purchase(book: Book, lots: int, footprint: bool) -> Book:
    """The agent's market order takes these lots. Its resting order stays until it is withdrawn."""
    return Book(book.ahead, book.resting, book.behind, max(book.opposite - lots * footprint, 0), book.left - lots)


@kernel
def purchase_premium(book: Book, lots: int, params: Parameters) -> float:
    """What a lot of the agent's market order costs above the mid, before fees. A replay needs no `missing_lots`."""
    hidden = params.impact * params.missing_lots * (lots >= book.opposite)
    return params.half_spread + params.impact * max(lots - book.opposite, 0) + hidden


@kernel
def law_at(laws: Any, before: Book, emptied: int, footprint: bool) -> int:
    """The regeneration law that applies, from the book just before the order that emptied a side."""
    own = looked_up_size(before, len(laws), footprint)
    return laws[own - 1, before.opposite - 1] if emptied == OWN else laws[before.opposite - 1, own - 1]


@kernel
def regenerate(book: Book, emptied: int, row: Any) -> tuple[Book, int]:
    """The book once a regeneration row has replaced the emptied side, and the price move in ticks.

    Only an order with no footprint can still rest on the emptied side. A price that moves goes through it and fills it.
    """
    ahead, resting, behind, opposite, left = book
    if emptied == OPPOSITE:
        if row.move > 0:
            return Book(row.other, resting, 0, row.emptied, left), row.move
        return Book(ahead, resting, behind, row.emptied, left), 0
    if row.move > 0:
        return Book(row.emptied, 0, 0, row.other, left - resting), -row.move
    if resting > 0:
        return Book(0, resting, row.emptied, opposite, left), 0
    return Book(row.emptied, 0, 0, opposite, left), 0


@kernel
def interval_end(grid_index: int, params: Parameters) -> float:
    """The next grid time, or the deadline."""
    return params.horizon if grid_index + 1 == params.grid_size else (grid_index + 1) * params.interval


@kernel
def action_lands(grid_index: int, params: Parameters) -> bool:
    """Whether an action chosen at a grid time takes effect before the deadline. If not, it is dropped."""
    is_last = grid_index + 1 == params.grid_size
    return params.latency == 0 or not is_last or params.horizon - grid_index * params.interval > params.latency + 1e-9


@kernel
def gain_so_far(left: Any, mid: Any, cash: Any, params: Parameters) -> Any:
    """The lots exposed to the price, valued at the mid, less the cash paid.

    With no lots left, and the long-run price in place of the mid, this is the episode's gain.
    """
    return (params.quantity * params.long_run - left) * mid - cash


@kernel
def waiting_cost(seconds: Any, params: Parameters) -> Any:
    return params.waiting_cost * params.quantity * seconds


@kernel
def inventory_cost(left: Any, seconds: Any, params: Parameters) -> Any:
    """The cost of having these lots left for so long."""
    return params.inventory_cost * left * left * seconds


@kernel
def step_reward(gain_before: float, gain_after: float, seconds: float, ended: bool, params: Parameters) -> float:
    """A step's reward before the inventory cost, from the gain so far at its two ends.

    A non-linear f is left out, as it may be Python code.
    """
    paid = gain_after - gain_before if params.marked else gain_after if ended & params.linear else 0.0
    return paid - waiting_cost(seconds, params)


@kernel
def limit_edge(params: Parameters) -> float:
    """What a lot filled by limit order earns against the mid."""
    return params.half_spread - params.maker_fee
