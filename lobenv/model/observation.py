"""Observations: the Markov state scaled for a neural network, and back."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from gymnasium import spaces
from numpy.typing import ArrayLike, NDArray

from lobenv.config.from_env import batch_in, is_env
from lobenv.config.loading import ConfigLike, load_config
from lobenv.config.schema import MAX_MAGNITUDE, Config, Task
from lobenv.model.outcomes import make_books
from lobenv.model.rules import Book, Parameters, limit_edge, order_size, read_book
from lobenv.model.tables import parameters_of
from lobenv.support.compiling import kernel, uncompiled
from lobenv.support.errors import InputError

AHEAD, BEHIND, OWN_LOTS, OPPOSITE_LOTS, IMBALANCE, RESTING, LEFT, TIME_LEFT, URGENCY, GAIN = range(10)
_MARKET_ENTRIES = 3  # that `LOBTacticMarkets-v0` adds
_GAIN_BOUND = 20.0  # asinh of 2e8 ticks a lot


@dataclass(frozen=True)
class State:
    """An observation in lots, seconds and ticks: numbers for one observation, arrays for a batch.

    Attributes:
        ahead: Other traders' lots ahead of the agent's order. Out of the book, all of them count as ahead. None, as
            is `behind`, where the queue position is hidden.
        resting: The agent's lots in the queue: 0 or all that are left, or with a clip any number up to it.
        behind: Other traders' lots behind the order.
        own: `ahead + behind`: other traders' lots on the agent's side.
        opposite: Lots in the queue across.
        left: Lots that the agent has still to trade.
        time_left: Seconds until the deadline.
        gain: The gain so far in ticks, or None where the observation does not hold it.
    """

    ahead: Any
    resting: Any
    behind: Any
    own: Any
    opposite: Any
    left: Any
    time_left: Any
    gain: Any


def observation_size(config: Config) -> int:
    return GAIN + config.task.tracks_gain


def observation_scales(config: Config) -> dict[str, Any]:
    """All that the meaning of an observation depends on."""
    task = config.task
    return {
        "market.max_queue": config.market.max_queue,
        "task.quantity": task.quantity,
        "task.horizon": task.horizon,
        "task.interval": task.interval,
        "the gain so far in its observations": task.tracks_gain,
        **({"task.benchmark": task.benchmark} if task.tracks_gain else {}),
        **({"task.clip": task.clip} if task.is_clipped else {}),
    }


def observation_space(config: Config) -> spaces.Space[Any]:
    bound = np.ones(observation_size(config), np.float32)
    bound[GAIN:] = _GAIN_BOUND
    space = spaces.Box(-bound, bound, dtype=np.float32)
    # A model keeps its space, even on disk, and so shows which configs it can read.
    space.scales = observation_scales(config)  # type: ignore[attr-defined]
    return space


def size_codes(max_queue: int) -> NDArray[np.float32]:
    """Queue sizes 0 to `max_queue` on a log scale from -1 to 1: a lot matters more in a short queue."""
    return (2 * np.log1p(np.arange(max_queue + 1)) / math.log1p(max_queue) - 1).astype(np.float32)


@kernel
def write_observation(row: Any, book: Book, time_left: float, gain: float, params: Parameters, codes: Any) -> None:
    own = book.ahead + book.behind
    behind = book.behind * (book.resting > 0)
    queue = own + book.resting
    row[AHEAD] = codes[np.uint64(own - behind)]
    row[BEHIND] = codes[np.uint64(behind)]
    row[OWN_LOTS] = codes[np.uint64(own)]
    row[OPPOSITE_LOTS] = codes[np.uint64(book.opposite)]
    row[IMBALANCE] = (queue - book.opposite) / (queue + book.opposite)
    if params.clip:
        row[RESTING] = 2 * book.resting / max(order_size(book.left, params), 1) - 1
    else:  # the same, with no division
        row[RESTING] = 2 * (book.resting > 0) - 1
    row[LEFT] = 2 * book.left / params.quantity - 1
    row[TIME_LEFT] = 2 * time_left / params.horizon - 1
    row[URGENCY] = 2 * params.interval / (params.interval + time_left) - 1
    if params.tracks_gain:
        row[GAIN] = min(max(math.asinh(gain / params.quantity), -_GAIN_BOUND), _GAIN_BOUND)


@kernel
def _write_each(rows: Any, books: Any, time_left: Any, gain: Any, params: Parameters, codes: Any) -> None:
    for i in range(len(books)):
        write_observation(rows[i], read_book(books[i]), time_left[i], gain[i], params, codes)


def encode_books(
    config: Config, books: NDArray[Any], time_left: ArrayLike, gain: ArrayLike = 0.0
) -> NDArray[np.float32]:
    """Observations `(n, size)` of books (see `make_books`). `gain` is the gain so far."""
    cap = config.market.max_queue
    for lots in (books["ahead"], books["behind"], books["ahead"] + books["behind"], books["opposite"]):
        if len(lots) and not 0 <= lots.min() <= lots.max() <= cap:
            raise InputError(f"Queues of {lots.min()} to {lots.max()} lots do not fit max_queue. Use 0 to {cap}.")
    rows = np.empty((len(books), observation_size(config)), np.float32)
    times, gains = (np.array(np.broadcast_to(column, len(books)), float) for column in (time_left, gain))
    _write_each(rows, books, times, gains, parameters_of(config), size_codes(cap))
    return rows


def encode(
    config: ConfigLike,
    own: ArrayLike,
    opposite: ArrayLike,
    *,
    ahead: ArrayLike | None = None,
    resting: ArrayLike | None = None,
    left: ArrayLike | None = None,
    time_left: ArrayLike | None = None,
    gain: ArrayLike = 0.0,
) -> NDArray[np.float32]:
    """Make the observation of a given book, to ask a policy what it would do there.

    Each argument after `config` is a number or an array, and they broadcast together.

    Args:
        config: The config that the policy is for.
        own: Other traders' lots on the agent's side, up to `max_queue`.
        opposite: Lots in the queue across, from 1 to `max_queue`.
        ahead: How many of `own` are ahead of the resting order. By default the agent is out of the book.
        resting: With `ahead` and a clip, how many of the agent's lots rest. By default as many as one order carries.
        left: Lots left to trade. By default the whole order.
        time_left: Seconds until the deadline. By default the whole horizon.
        gain: The gain so far in ticks, which matters only where the config's observations hold it.

    Returns:
        The observations, along a last axis that is added to the arguments' shape.

    Examples:
        >>> encode("default", own=[2, 4, 8], opposite=1, time_left=10).shape
        (3, 9)
    """
    config = load_config(config)
    task, cap, rests = config.task, config.market.max_queue, ahead is not None
    given = own, opposite, own if ahead is None else ahead, task.quantity if left is None else left
    time_left = task.horizon if time_left is None else time_left
    try:
        columns = np.broadcast_arrays(*given, time_left, gain, 0 if resting is None else resting)
        owns, opposites, aheads, lefts, times, gains, restings = (column.ravel().astype(float) for column in columns)
    except (TypeError, ValueError) as error:
        raise InputError(f"The state is not made of numbers or arrays of one shape ({error}).") from None
    for name, values, low, high, is_lots in (
        ("own", owns, int(not (rests and task.footprint)), cap, True),
        ("opposite", opposites, 1, cap, True),
        ("own - ahead", owns - aheads, 0, cap, True),
        ("ahead", aheads, 0, cap, True),
        ("left", lefts, 1, task.quantity, True),
        ("time_left", times, 0, task.horizon, False),
        ("gain", gains, -MAX_MAGNITUDE, MAX_MAGNITUDE, False),
    ):
        good = (values >= low) & (values <= high) & (values == np.rint(values) if is_lots else True)
        if not good.all():
            kind = "whole lots" if is_lots else "a number"
            raise InputError(f"{name} = {values[np.argmin(good)]:g}. Use {kind} from {low:g} to {high:g}.")
    most = np.minimum(lefts, task.largest_order) * rests
    if resting is not None:
        _check_resting(restings, np.minimum(most, 1) if task.is_clipped else most, most)
    books = make_books(aheads, most if resting is None else restings, owns - aheads, opposites, lefts)
    return encode_books(config, books, times, gains).reshape(*columns[0].shape, observation_size(config))


def _check_resting(resting: NDArray[np.float64], least: NDArray[np.float64], most: NDArray[np.float64]) -> None:
    good = (resting >= least) & (resting <= most) & (resting == np.rint(resting))
    if good.all():
        return
    bad = np.argmin(good)
    if most[bad] == 0:
        raise InputError(f"resting = {resting[bad]:g} has no queue position. Give ahead as well.")
    raise InputError(
        f"resting = {resting[bad]:g}. Use whole lots from {least[bad]:g} to {most[bad]:g}, which is what task.clip and "
        "the lots left allow. For an agent that is out of the book, leave out ahead and resting."
    )


def limit_earnings(left: Any, params: Parameters) -> Any:
    """The part of the gain so far that limit fills earned. The rest, from price moves, is a whole number of ticks."""
    return (params.quantity - left) * uncompiled(limit_edge)(params)


def grid_index_at(task: Task, time_left: Any) -> NDArray[np.int64]:
    """The interval, counted from 0, in which each decoded time falls."""
    return np.clip((task.horizon - time_left) / task.interval + 1e-6, 0, task.grid_size - 1).astype(np.int64)


def decode(config: ConfigLike, obs: ArrayLike) -> State:
    """Give back the state that an observation holds, in lots and seconds.

    Args:
        config: The env that made the observation, or its config. The envs of the tracks are read too.
        obs: One observation, or an array with observations along its last axis.

    Returns:
        The state: numbers for one observation, and arrays for several. Lots and decision times come back exactly.

    Examples:
        >>> observation = encode("default", own=5, opposite=2, ahead=1)
        >>> decode("default", observation)
        State(ahead=1, resting=3, behind=4, own=5, opposite=2, left=3, time_left=60.0, gain=None)
    """
    config = batch_in(config).config if is_env(config) else load_config(getattr(config, "config", config))
    size, values = observation_size(config), np.asarray(obs, float)
    if not np.isfinite(values).all():
        raise InputError("The observation holds NaN or infinity. Pass it as the env returned it.")
    if values.shape[-1:] == (size,):
        return _decode(config, values)
    if values.shape[-1:] == (size - 1,) and _is_consistent(config, whole := at_the_back(values)):
        return replace(_decode(config, whole), ahead=None, behind=None)
    if values.shape[-1:] == (size + _MARKET_ENTRIES,) and _is_consistent(config, whole := values[..., :size]):
        return _decode(config, whole)
    raise InputError(
        f"The observation has shape {values.shape}, and this config's have {size} entries. "
        "Use the config that the env was made with, and the observation from under any wrappers."
    )


def at_the_back(hidden: NDArray[Any]) -> NDArray[Any]:
    """Observations of `LOBTacticHidden-v0` made whole, as if the order stood at the back of its queue."""
    whole = np.insert(hidden, 0, 0, axis=-1)
    whole[..., AHEAD], whole[..., BEHIND] = whole[..., OWN_LOTS], -1
    return whole


def _is_consistent(config: Config, values: NDArray[Any]) -> bool:
    """The entries overlap, which tells a track's observation from some other vector of its length."""
    state, interval = _decode(config, values), config.task.interval
    queue = state.own + state.resting
    imbalance = (queue - state.opposite) / np.maximum(queue + state.opposite, 1)
    urgency = 2 * interval / (interval + state.time_left) - 1
    return np.allclose([imbalance, urgency], [values[..., IMBALANCE], values[..., URGENCY]], atol=1e-3)


def _decode(config: Config, values: NDArray[Any]) -> State:
    task, cap = config.task, config.market.max_queue
    share = (np.clip(values, -1, 1) + 1) / 2

    def lots(column: int) -> Any:
        return np.rint(np.expm1(share[..., column] * math.log1p(cap))).astype(np.int64)

    ahead = lots(AHEAD)
    behind = np.minimum(lots(BEHIND), cap - ahead)
    left = np.rint(share[..., LEFT] * task.quantity).astype(np.int64)
    resting = np.rint(share[..., RESTING] * np.minimum(left, task.largest_order)).astype(np.int64)
    if not task.is_clipped:  # all or nothing, even if a wrapper has blurred the entry
        resting = left * (values[..., RESTING] > 0)

    time_left = share[..., TIME_LEFT] * task.horizon
    # float32 rounds the time a little; a grid time is given back exactly.
    on_grid = task.horizon - np.rint((task.horizon - time_left) / task.interval) * task.interval
    time_left = np.where((np.abs(on_grid - time_left) < 1e-7 * task.horizon) & (time_left > 0), on_grid, time_left)

    gain = None
    if task.tracks_gain:
        gain = np.sinh(np.clip(values[..., GAIN], -_GAIN_BOUND, _GAIN_BOUND)) * task.quantity
        earned = limit_earnings(left, parameters_of(config))
        gain = np.where(left > 0, earned + np.rint(gain - earned), gain)

    columns = (ahead, resting, behind, ahead + behind, lots(OPPOSITE_LOTS), left, time_left)
    return State(*(c if c is None or values.ndim > 1 else c.item() for c in (*columns, gain)))
