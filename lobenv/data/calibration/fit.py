"""From events to a complete config."""

import math
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from lobenv.config.loading import load_config
from lobenv.config.schema import ORDER_KINDS, Config
from lobenv.data.calibration.orders import NO_MOVE, OrderTrace, tally, trace_orders
from lobenv.data.calibration.rates import fit_rates
from lobenv.data.calibration.regeneration import fit_regeneration
from lobenv.data.calibration.sampling import EXCESS_LOTS, price_moves, trace_samples
from lobenv.data.calibration.shrinkage import Array, folds_of
from lobenv.data.reading.event_table import Events
from lobenv.data.tape import (
    Tape,
    check_events,
    checked_positive,
    infer_lot,
    infer_tick,
    make_tape,
    market_order_warnings,
    queue_quantile,
    round_seconds,
    significant,
)
from lobenv.model.rules import ACTION_NAMES
from lobenv.support.checks import whole_number
from lobenv.support.errors import InputError, ModelWarning
from lobenv.support.text import Shown, TextTable

USUAL_CAP, LARGEST_CAP = 20, 64
_SHARE_UNDER_CAP, _LEAST_SHARE_UNDER_CAP, _MOST_SHARE_OVER_CAP = 0.9, 0.01, 1 / 3
_MOVES_IN_HORIZON = 5
_DECISIONS = 60
_RATE_DIGITS = 3
_USE_TUNE = "To find a tactic, use `tune`, which needs no model and plays any spread."

# Below the first of each pair a fit is refused, and below the second it comes with a warning.
_SPREAD_SHARE = (1 / 3, 0.8)
_DEPLETIONS = (5, 200)
_ORDERS, _NETTED_ORDERS = (100, 2000), (50, 1000)


@dataclass(frozen=True, eq=False)
class Calibration(Shown):
    """A fitted market.

    Attributes:
        config: The market, with a task on its time scale.
        seconds: How long the data's spread was the model's.
        spread_share: That time as a share of all.
        capped_share: The share of it that a queue spent over `max_queue`.
        orders: How many "limit", "cancel" and "market" orders were counted, in whole lots.
        depletions: How many of them emptied a queue.
        moves: How many of those moved the price.
        strengths: The shrinkage that held-out likelihood chose, in imagined observations, for each part of the fit.
        warnings: Reasons to doubt the fit, each of which was also raised as a `ModelWarning`.

    Examples:
        >>> from lobenv.data import record
        >>> fit = calibrate(record("price-taker", 3000))
        >>> fit.config.market.spread, fit.warnings
        (1, ())
    """

    config: Config
    seconds: float
    spread_share: float
    capped_share: float
    orders: Mapping[str, int]
    depletions: int
    moves: int
    strengths: Mapping[str, float]
    warnings: tuple[str, ...]

    def table(self) -> TextTable:
        """The units, the data behind the fit, and the task."""
        market, task = self.config.market, self.config.task
        clips = f" in clips of {task.clip}" if task.is_clipped else ""
        rows = [
            ("fitted to", f"decisions every {market.fitted_interval:g} s" if market.fitted_interval else "every order"),
            ("tick_size", f"{market.tick_size:g}"),
            ("lot_size", f"{market.lot_size:g}"),
            ("max_queue", f"{market.max_queue}, passed {self.capped_share:.0%} of the time"),
            ("spread", f"{market.spread}, for {self.spread_share:.0%} of the time: {self.seconds:,.0f} s"),
            ("orders, in whole lots", ", ".join(f"{count:,} {kind}" for kind, count in self.orders.items())),
            ("emptied queues", f"{self.depletions:,}, of which {self.moves:,} moved the price"),
            ("impact", f"{market.impact:.3g} for each lot that the queue across lacks"),
            ("missing_lots", f"{market.missing_lots:g}, which rounding adds to a thin queue"),
            ("task", f"{task.side} {task.quantity}{clips} in {task.horizon:g} s, deciding every {task.interval:g} s"),
            ("benchmark", task.benchmark),
            ("footprint", str(task.footprint).lower()),
        ]
        return TextTable(("fit", ""), rows, labels=2)

    def _summary(self) -> str:
        market = self.config.market
        units = f"tick {market.tick_size:g}, lot {market.lot_size:g}, max_queue {market.max_queue}"
        return f"{units}, from {sum(self.orders.values()):,} orders in {self.seconds:,.0f} s"

    def _parts(self) -> Sequence[str | TextTable]:
        return [self.table(), *self.warnings]


def calibrate(
    events: Events,
    *,
    tick_size: float | None = None,
    lot_size: float | None = None,
    max_queue: int | None = None,
    order_by_order: bool = False,
    **task: Any,
) -> Calibration:
    """Fit a market to recorded quotes and trades.

    The fit is to the book as an agent sees it, once a decision interval, so it belongs to that interval. Its task has
    `footprint = false`, as a replay has. `agents.replay` shows whether its predictions hold on the data.

    Args:
        events: What `read_events` returns.
        tick_size: Currency per tick. By default, the step of the data's prices.
        lot_size: Shares or contracts per lot. By default, the smallest round number that keeps a queue under the cap
            for 90% of the time.
        max_queue: The cap on a queue, up to 64 lots. By default 20, or less if no queue gets that long.
        order_by_order: Fit every change of a queue as an order, as the paper does, and leave the agent its footprint.
            That recovers the rates of a market that truly is a Markov chain, but predicts real data badly.
        **task: Keys of `[task]`. By default `horizon` spans five price moves or more, in 60 decisions.

    Returns:
        The config, and how much data stands behind it.

    Raises:
        InputError: The spread is seldom at one width, as with a small tick, or there is too little data.

    Examples:
        >>> from lobenv.data import record
        >>> fit = calibrate(record("price-taker", 3000), horizon=20, quantity=2)
        >>> fit.config.task.grid_size, fit.config.task.footprint
        (60, False)
    """
    check_events(events)
    tick_size = infer_tick(events) if tick_size is None else checked_positive("tick_size", tick_size)
    tape = make_tape(events, tick_size)
    to_warn_of: list[str] = []
    spread, spread_share, seconds = _usual_spread(tape, tick_size, to_warn_of)
    lot_size, max_queue = _choose_lots(tape, seconds, lot_size, max_queue)
    capped_share, time = tape.share_over_cap(seconds, lot_size, max_queue), float(seconds.sum())
    task = _complete_task(task, time / max(len(price_moves(tape, spread)), 1))
    interval = None if order_by_order else task["interval"]
    if order_by_order and events.feed == "snapshots":
        to_warn_of.append("Snapshots do not show single orders, so this fit misses many. Leave out `order_by_order`.")

    trace = trace_path(tape, spread, lot_size, max_queue, interval)
    folds, depletions = folds_of(len(trace.seconds)), trace.orders[trace.orders["move"] != NO_MOVE]
    _check_amount(len(trace.orders), len(depletions), time, _ORDERS if order_by_order else _NETTED_ORDERS, to_warn_of)
    counts, exposure = tally(trace, folds, max_queue)
    _check_cap(exposure, capped_share, lot_size, to_warn_of)

    by_kind = {kind: counts[ACTION_NAMES.index(kind)] for kind in ORDER_KINDS}
    excess = 0 if order_by_order else EXCESS_LOTS
    fits = {kind: fit_rates(counted, exposure, kind == "limit", excess) for kind, counted in by_kind.items()}
    rows, strength = fit_regeneration(depletions, folds[depletions["row"]], max_queue)
    market: dict[str, Any] = {"max_queue": max_queue, "spread": spread, "tick_size": tick_size, "lot_size": lot_size}
    market |= {f"{kind}_rate": _rounded(fit.rates) for kind, fit in fits.items()} | {"regeneration": rows}
    # The top of the book shows no depth. With this impact, each lot that the best queue lacks costs one tick more.
    order_size = load_config({"market": market, "task": task}).task.largest_order
    market["impact"] = 1 / order_size
    if not order_by_order:
        market |= {"fitted_interval": interval, "missing_lots": _missing_lots(tape, seconds, lot_size, order_size)}
        task.setdefault("footprint", False)
    config = load_config({"market": market, "task": task})

    to_warn_of += market_order_warnings(events, by_kind["market"].sum())
    for doubt in to_warn_of:
        warnings.warn(doubt, ModelWarning, stacklevel=2)
    strengths = {f"{kind}_rate": fit.total_strength for kind, fit in fits.items()}
    strengths |= {f"{kind}_sizes": fit.size_strength for kind, fit in fits.items()} | {"regeneration": strength}
    orders = {kind: int(counted.sum()) for kind, counted in by_kind.items()}
    moves = int(np.count_nonzero(depletions["move"]))
    return Calibration(
        config,
        time,
        spread_share,
        capped_share,
        orders,
        len(depletions),
        moves,
        strengths,
        (*events.notes, *to_warn_of),
    )


def trace_path(tape: Tape, spread: int, lot_size: float, max_queue: int, interval: float | None) -> OrderTrace:
    """The tape as a path of the model: sampled at an interval, or order by order if there is none."""
    if interval is None:
        return trace_orders(tape, spread, lot_size, max_queue)
    return trace_samples(tape, spread, lot_size, max_queue, interval)


def _usual_spread(tape: Tape, tick_size: float, to_warn_of: list[str]) -> tuple[int, float, Array]:
    """The spread that the book has for longest, its share of the time, and how long each row stood at it."""
    seconds, spreads = tape.seconds, tape.spread
    if not seconds.any():
        raise InputError("Too little data: its quotes span no time. Give a longer stretch of trading.")
    shares = np.bincount(np.clip(spreads, 0, 10_000), seconds, minlength=2) / seconds.sum()
    spread = int(shares[1:].argmax()) + 1
    finding = (
        f"The model holds the spread constant, which suits a large-tick instrument. Here it averages "
        f"{np.average(spreads, weights=seconds):.1f} ticks of {tick_size:g}, and has its commonest width, {spread}, "
        f"for only {shares[spread]:.0%} of the time"
    )
    if shares[spread] < _SPREAD_SHARE[0]:
        raise InputError(f"{finding}. That is a small-tick instrument, which the model does not fit. {_USE_TUNE}")
    if shares[spread] < _SPREAD_SHARE[1]:
        to_warn_of.append(f"{finding}. The fit leaves out the rest, so do not rely on it. {_USE_TUNE}")
    return spread, float(shares[spread]), seconds * (spreads == spread)


def _choose_lots(tape: Tape, seconds: Array, lot_size: float | None, max_queue: int | None) -> tuple[float, int]:
    if max_queue is not None:
        max_queue = whole_number("max_queue", max_queue, 2, LARGEST_CAP)
    long_queue = queue_quantile(tape, seconds, _SHARE_UNDER_CAP)
    if lot_size is None:
        lot_size = infer_lot(tape, long_queue, max_queue or USUAL_CAP)
    lot_size = checked_positive("lot_size", lot_size)
    if max_queue is None:
        longest = round(tape.size.max(where=seconds > 0, initial=0) / lot_size)
        max_queue = max(2, min(max(USUAL_CAP, math.ceil(long_queue / lot_size)), longest, LARGEST_CAP))
    return lot_size, max_queue


def _check_amount(orders: int, depletions: int, seconds: float, needed: tuple[int, int], to_warn_of: list[str]) -> None:
    finding = f"{seconds:,.1f} seconds hold {orders:,} orders of a lot or more and {depletions:,} emptied queues"
    if orders < needed[0] or depletions < _DEPLETIONS[0]:
        raise InputError(
            f"Too little data: {finding}, and a fit needs at least {needed[0]} and {_DEPLETIONS[0]}. "
            "Give a longer stretch of trading."
        )
    if orders < needed[1] or depletions < _DEPLETIONS[1]:
        to_warn_of.append(
            f"Little data: {finding}. A fit is rough until it has {needed[1]:,} and {_DEPLETIONS[1]}. "
            "Give a longer stretch of trading."
        )


def _check_cap(exposure: Array, capped_share: float, lot_size: float, to_warn_of: list[str]) -> None:
    cap, fix = f"the cap of {exposure.shape[-1]} lots of {lot_size:g}", "Raise the lot size or the cap."
    if exposure[:, :-1].sum() < _LEAST_SHARE_UNDER_CAP * exposure.sum():
        raise InputError(f"The queues hardly ever fall below {cap}, so there is nothing to fit. {fix}")
    if capped_share > _MOST_SHARE_OVER_CAP:
        to_warn_of.append(
            f"A queue is over {cap} for {capped_share:.0%} of the time, and the model cannot tell such queues apart. "
            + fix
        )


def _rounded(rates: Array) -> list[Any]:
    """Digits past the sampling error, and zeros written as 0.0, would only lengthen the file."""
    return [
        [[significant(rate, _RATE_DIGITS) if rate else 0 for rate in by_size] for by_size in by_other]
        for by_other in rates.tolist()
    ]


def _complete_task(given: Mapping[str, Any], seconds_per_move: float) -> dict[str, Any]:
    horizon = checked_positive("horizon", given.get("horizon", round_seconds(_MOVES_IN_HORIZON * seconds_per_move)))
    interval = significant(horizon / _DECISIONS, 9)
    if horizon / interval > _DECISIONS + 1e-10:  # rounded down, it would leave a sliver of time for one more decision
        interval = horizon / _DECISIONS
    if "interval" in given:
        interval = checked_positive("interval", given["interval"])
    # Under `long_run` an agent with a footprint earns from its own push on the price, which no replay can confirm.
    return {"benchmark": "arrival", **given, "horizon": horizon, "interval": interval}


def _missing_lots(tape: Tape, seconds: Array, lot_size: float, order_size: int) -> float:
    """What rounding hides from a market order that takes a whole queue: its mean true shortage, less the rounded."""
    thin = tape.size < (order_size + 0.5) * lot_size
    lots, weights = tape.size[thin] / lot_size, np.broadcast_to(seconds, thin.shape)[thin]
    hidden = np.maximum(np.floor(lots + 0.5), 1) - np.minimum(lots, order_size)
    return round(max(float(hidden @ weights / weights.sum()), 0.0), 3) if weights.any() else 0.0
