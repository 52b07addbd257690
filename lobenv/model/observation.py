"""Observations: the Markov state scaled for a neural network, and back."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from gymnasium import spaces
from numpy.typing import ArrayLike, NDArray

from lobenv.config.loading import ConfigLike, load_config
from lobenv.config.schema import Config
from lobenv.model.rules import Book, Parameters, limit_edge, read_book
from lobenv.model.tables import parameters_of
from lobenv.support.compiling import kernel, uncompiled
from lobenv.support.errors import InputError

AHEAD, BEHIND, OWN_LOTS, OPPOSITE_LOTS, IMBALANCE, RESTING, LEFT, TIME_LEFT, URGENCY, GAIN = range(10)
_GAIN_BOUND = 20.0  # asinh of 2e8 ticks a lot


@dataclass(frozen=True)
class State:
    """An observation in lots, seconds and ticks: numbers for one observation, arrays for a batch.

    `own` is `ahead + behind`, other traders' lots on the agent's side; out of the book all of them count as `ahead`.
    `gain` is the gain so far, or None where it is no part of the state.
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


def observation_space(config: Config) -> spaces.Space[Any]:
    bound = np.ones(observation_size(config), np.float32)
    bound[GAIN:] = _GAIN_BOUND
    return spaces.Box(-bound, bound, dtype=np.float32)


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


def encode(config: Config, books: NDArray[Any], time_left: ArrayLike, gain: ArrayLike = 0.0) -> NDArray[np.float32]:
    """Observations `(n, size)` of books (see `make_books`). `gain` is the gain so far."""
    cap = config.market.max_queue
    for lots in (books["ahead"], books["behind"], books["ahead"] + books["behind"], books["opposite"]):
        if len(lots) and not 0 <= lots.min() <= lots.max() <= cap:
            raise InputError(f"Queues of {lots.min()} to {lots.max()} lots do not fit max_queue. Use 0 to {cap}.")
    rows = np.empty((len(books), observation_size(config)), np.float32)
    times, gains = (np.array(np.broadcast_to(column, len(books)), float) for column in (time_left, gain))
    _write_each(rows, books, times, gains, parameters_of(config), size_codes(cap))
    return rows


def limit_earnings(left: Any, params: Parameters) -> Any:
    """The part of the gain so far that limit fills earned. The rest, from price moves, is a whole number of ticks."""
    return (params.quantity - left) * uncompiled(limit_edge)(params)


def decode(config: ConfigLike, obs: ArrayLike) -> State:
    """Give back the state that an observation, or a batch of them, holds."""
    config = load_config(config)
    task, cap, size = config.task, config.market.max_queue, observation_size(config)
    values = np.asarray(obs, float)
    if values.ndim == 0 or values.shape[-1] != size:
        raise InputError(
            f"The observation has shape {values.shape}, and this config's have {size} entries. "
            "Use the config that the env was made with."
        )
    if not np.isfinite(values).all():
        raise InputError("The observation holds NaN or infinity. Pass it as the env returned it.")
    share = (np.clip(values, -1, 1) + 1) / 2

    def lots(column: int) -> Any:
        return np.rint(np.expm1(share[..., column] * math.log1p(cap))).astype(np.int64)

    ahead = lots(AHEAD)
    behind = np.minimum(lots(BEHIND), cap - ahead)
    left = np.rint(share[..., LEFT] * task.quantity).astype(np.int64)

    time_left = share[..., TIME_LEFT] * task.horizon
    # float32 rounds the time a little; a grid time is given back exactly.
    on_grid = task.horizon - np.rint((task.horizon - time_left) / task.interval) * task.interval
    time_left = np.where((np.abs(on_grid - time_left) < 1e-7 * task.horizon) & (time_left > 0), on_grid, time_left)

    gain = None
    if task.tracks_gain:
        gain = np.sinh(np.clip(values[..., GAIN], -_GAIN_BOUND, _GAIN_BOUND)) * task.quantity
        earned = limit_earnings(left, parameters_of(config))
        gain = np.where(left > 0, earned + np.rint(gain - earned), gain)

    columns = (ahead, left * (values[..., RESTING] > 0), behind, ahead + behind, lots(OPPOSITE_LOTS), left, time_left)
    return State(*(c if c is None or values.ndim > 1 else c.item() for c in (*columns, gain)))
