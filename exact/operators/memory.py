"""Refusing a problem that would not fit in memory, before anything is allocated."""

import numpy as np

from exact.operators.space import StateSpace
from lobenv.config.schema import ORDER_KINDS
from lobenv.model.tables import regeneration_laws
from lobenv.support.errors import InputError
from lobenv.support.memory import available_bytes

# Peak bytes while the operators are built, temporary arrays included.
_BYTES_PER_LINK, _BYTES_PER_EMPTYING, _BYTES_PER_OUTCOME = 100, 400, 250
_MARGIN = 1.25


def _operator_bytes(space: StateSpace) -> int:
    market, task, cap = space.config.market, space.config.task, space.max_queue
    sizes = {kind: np.flatnonzero(market.rates(kind).any(axis=(0, 1))) + 1 for kind in ORDER_KINDS}
    links = 2 * sum(map(len, sizes.values()))
    emptyings = min(cap, int(max(sizes["cancel"].max(initial=0), sizes["market"].max(initial=0))))
    emptyings *= 1 if task.footprint else 1 + min(task.largest_order, emptyings)  # one for each size of fill
    laws = regeneration_laws(market)
    rows = int(np.diff(laws.start).max())
    refills = int(np.add.reduceat(laws.outcomes["move"] == 0, laws.start[:-1], dtype=int).max())
    per_row = links * _BYTES_PER_LINK + emptyings * _BYTES_PER_EMPTYING
    per_row += refills * min(emptyings, len(laws.start) - 1) * _BYTES_PER_OUTCOME
    kinds = (task.quantity + space.order_count) // 2  # of the agent's side: out of the book, or resting
    sizes_sent = (task.quantity, task.largest_order) if task.is_clipped else (task.quantity,)
    market_outcomes = sum(kinds * (2 * cap * cap + min(lots, cap) * (2 * cap + refills) * rows) for lots in sizes_sent)
    return space.row_count * per_row + market_outcomes * _BYTES_PER_OUTCOME


def check_memory(space: StateSpace, bytes_per_state: int, with_operators: bool = True) -> None:
    needed = _MARGIN * (space.size * bytes_per_state + with_operators * _operator_bytes(space))
    available = available_bytes()
    if needed <= available:
        return
    market, task = space.config.market, space.config.task
    remedies = [
        f"lower market.max_queue = {market.max_queue} (states grow as its cube)",
        f"lower task.quantity = {task.quantity}",
        f"cut the {task.grid_size:,} grid times by task.horizon or task.interval",
    ]
    if task.is_clipped and task.largest_order > 1:
        remedies.append(f"lower task.clip = {task.clip} (states grow in proportion)")
    if task.tracks_gain:
        remedies.append(f"use task.utility = 'identity' (the gain has {space.shape[0]:,} levels)")
    if task.decisions == "event":
        remedies.append("use task.decisions = 'fixed' or a looser tolerance")
    raise InputError(
        f"This problem has {space.live_count:,} states and needs about {needed / 1e9:,.1f} GB, but "
        f"{available / 1e9:,.1f} GB is free. To shrink it: {'; '.join(remedies)}."
    )
