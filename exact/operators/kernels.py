"""The compiled loops over states. Arrays over states are flat; see `space` for their layout."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from exact.operators.simd import PACK, load, multiply_add, repeat, store
from lobenv.model.rules import CANCEL, LIMIT, MARKET
from lobenv.support.compiling import kernel

TIE = 1e-12
ALONE = -1  # in place of a row: cancelling empties the queue

# One order's effect on a whole row: where in a layer the values to read start, and where in `rates` their rates do.
LINK = np.dtype([("values", np.int64), ("rates", np.int64)])

# One entry of a sparse matrix between states and regeneration draws. `shift` moves along the gain axis.
ENTRY = np.dtype([("draw", np.int64), ("place", np.int64), ("shift", np.int64), ("weight", float)])


class Stencil(NamedTuple):
    """The orders that empty no queue. Row r has `links[start[r] : start[r + 1]]`."""

    width: int
    start: NDArray[np.int64]
    links: NDArray[Any]
    rates: NDArray[np.float64]
    leaving: NDArray[np.int64]  # [row], where in `rates` the total rates of all orders that happen start


class Choices(NamedTuple):
    """Where each action leads, by row."""

    cancel_row: NDArray[np.int64]
    limit_row: NDArray[np.int64]
    alone_index: NDArray[np.int64]  # which row of the draws after a cancel, where `cancel_row` is ALONE
    market_index: NDArray[np.int64]  # which row of the draws after a market order


class ProductWeights(NamedTuple):
    """The weights in `stay * held + flow * (jumps(reached) - leaving * held) + add * added`."""

    stay: float
    flow: float
    add: float


GENERATOR = ProductWeights(stay=0.0, flow=1.0, add=0.0)


@kernel
def _store_pack(
    stencil: Stencil, weights: ProductWeights, leaving: int, here: int, jumps: Any, held: Any, added: Any, out: Any
) -> None:
    kept = multiply_add(repeat(-weights.flow), load(stencil.rates, leaving), repeat(weights.stay))
    total = multiply_add(kept, load(held, here), repeat(0.0))
    total = multiply_add(repeat(weights.add), load(added, here), total)
    store(out, here, multiply_add(repeat(weights.flow), jumps, total))


@kernel
def apply_stencil(
    first: int, end: int, stencil: Stencil, weights: ProductWeights, reached: Any, held: Any, added: Any, out: Any
) -> None:
    """Write the weighted sum to `out`, which is no input, for the rows `range(first, end)` over all layers."""
    width, row_count, rates = stencil.width, len(stencil.leaving), stencil.rates
    layer, row = divmod(first, row_count)
    for counted in range(first, end):
        base, here, leaving = layer * row_count * width, counted * width, stencil.leaving[np.uint64(row)]
        links = stencil.links[np.uint64(stencil.start[np.uint64(row)]) : np.uint64(stencil.start[np.uint64(row + 1)])]
        done = 0
        while width - done > PACK:  # two packs at a time; the second may overlap the first
            low, high, low_jumps, high_jumps = done, min(done + PACK, width - PACK), repeat(0.0), repeat(0.0)
            for index in range(len(links)):
                at, values = links[index].rates, base + links[index].values
                low_jumps = multiply_add(load(rates, at + low), load(reached, values + low), low_jumps)
                high_jumps = multiply_add(load(rates, at + high), load(reached, values + high), high_jumps)
            _store_pack(stencil, weights, leaving + low, here + low, low_jumps, held, added, out)
            _store_pack(stencil, weights, leaving + high, here + high, high_jumps, held, added, out)
            done = high + PACK
        if done < width and width >= PACK:
            low, jumps = width - PACK, repeat(0.0)
            for link in links:
                jumps = multiply_add(load(rates, link.rates + low), load(reached, base + link.values + low), jumps)
            _store_pack(stencil, weights, leaving + low, here + low, jumps, held, added, out)
        elif done < width:
            for column in range(width):
                flow = -rates[leaving + column] * held[here + column]
                for link in links:
                    flow += rates[np.uint64(link.rates + column)] * reached[np.uint64(base + link.values + column)]
                out[here + column] = (
                    weights.stay * held[here + column] + weights.flow * flow + weights.add * added[here + column]
                )
        layer, row = (layer + 1, 0) if row + 1 == row_count else (layer, row + 1)


@kernel
def _shifted(layer: int, entry: Any, layers: int, layer_size: int) -> Any:
    if layers == 1:
        return np.uint64(entry.place)
    return np.uint64(min(max(layer + entry.shift, 0), layers - 1) * layer_size + entry.place)


@kernel
def gather(entries: Any, states: Any, draws: Any) -> None:
    """Set `draws[gain, draw]` to the weighted sum of its states."""
    layers = len(draws)
    layer_size = len(states) // layers
    for layer in range(layers):
        sums, last, total = draws[layer], -1, 0.0
        for draw in range(len(sums)):
            sums[draw] = 0.0
        for i in range(len(entries)):
            entry = entries[i]  # a run of entries with one draw keeps its sum in a register
            total = total if entry.draw == last else sums[np.uint64(entry.draw)]
            total += entry.weight * states[_shifted(layer, entry, layers, layer_size)]
            sums[np.uint64(entry.draw)], last = total, entry.draw


@kernel
def scatter(entries: Any, draws: Any, scale: float, states: Any) -> None:
    """Add `scale` times the transpose of `gather` to `states`."""
    layers = len(draws)
    layer_size = len(states) // layers
    for layer in range(layers):
        values = draws[layer]
        for i in range(len(entries)):
            entry = entries[i]
            states[_shifted(layer, entry, layers, layer_size)] += scale * entry.weight * values[np.uint64(entry.draw)]


@kernel
def add_regenerations(inward: Any, outward: Any, scale: float, reached: Any, draws: Any, out: Any) -> None:
    gather(inward, reached, draws)
    scatter(outward, draws, scale, out)


@kernel
def _action_rows(choices: Choices, hold: Any, alone: Any, bought: Any, layer: int, row: int) -> tuple[Any, Any, Any]:
    """Where cancel, limit and market lead from one row. `hold`, `alone` and `bought` have all three axes."""
    cancel_row = choices.cancel_row[row]
    cancel = alone[layer, choices.alone_index[row]] if cancel_row == ALONE else hold[layer, cancel_row]
    return cancel, hold[layer, choices.limit_row[row]], bought[layer, choices.market_index[row]]


@kernel
def choose_among(cancel: Any, limit: Any, market: Any, best: Any, policy: Any) -> None:
    """The best of three actions' values, and which action that is."""
    for i in range(len(best)):
        best[i] = value = max(cancel[i], limit[i], market[i])
        policy[i] = MARKET if market[i] >= value - TIE else LIMIT if limit[i] >= value - TIE else CANCEL


@kernel
def choose_best(
    first: int, end: int, choices: Choices, hold: Any, alone: Any, bought: Any, best: Any, policy: Any
) -> None:
    """The best action and its value, for the rows `range(first, end)` counted over all layers."""
    for counted in range(first, end):
        layer, row = divmod(counted, hold.shape[1])
        cancel, limit, market = _action_rows(choices, hold, alone, bought, layer, row)
        choose_among(cancel, limit, market, best[layer, row], policy[layer, row])


@kernel
def read_action_values(choices: Choices, hold: Any, alone: Any, bought: Any, states: Any, out: Any) -> None:
    """Write the three actions' values at flat indices to `out[i]`."""
    for i in range(len(states)):
        counted, column = divmod(states[i], hold.shape[2])
        layer, row = divmod(counted, hold.shape[1])
        cancel, limit, market = _action_rows(choices, hold, alone, bought, layer, row)
        out[i, CANCEL], out[i, LIMIT], out[i, MARKET] = cancel[column], limit[column], market[column]


@kernel
def follow_policy(choices: Choices, mass: Any, probabilities: Any, held: Any, alone: Any, bought: Any) -> None:
    """Send each state's mass where its actions lead: add it to `held`, to `alone` or to `bought`."""
    for layer in range(mass.shape[0]):
        for row in range(mass.shape[1]):
            cancel, limit, market = _action_rows(choices, held, alone, bought, layer, row)
            for i in range(mass.shape[2]):
                share = mass[layer, row, i]
                cancel[i] += share * probabilities[layer, row, i, CANCEL]
                limit[i] += share * probabilities[layer, row, i, LIMIT]
                market[i] += share * probabilities[layer, row, i, MARKET]
