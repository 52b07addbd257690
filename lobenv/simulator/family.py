"""Episodes that each draw their market from a family: `default`, with its three rates scaled."""

from functools import cache
from typing import Any

import numpy as np
from gymnasium import spaces
from numpy.typing import NDArray

from lobenv.config.loading import load_config
from lobenv.config.schema import ORDER_KINDS, Config
from lobenv.model.observation import observation_space
from lobenv.simulator.batch import Batch, market_arrays, start_table
from lobenv.simulator.episode import MarketArrays, Results

#: The markets' numbers. Frozen, like the presets.
SPLITS = {"training": range(1, 129), "validation": range(129, 145), "test": range(145, 161)}


def log_scales(numbers: range) -> NDArray[np.float64]:
    """`[market, kind of order]`: the base-2 logarithm of the factor on that rate. Any run of numbers fills the cube."""
    return np.round(np.outer(numbers, np.sqrt([2, 3, 7])) % 1 * 2 - 1, 3)


@cache
def _family(base: Config, numbers: range) -> tuple[tuple[Config, ...], MarketArrays, NDArray[Any]]:
    configs, tables, starts = [], [], []
    for scales in log_scales(numbers):
        keys = [f"{kind}_rate" for kind in ORDER_KINDS]
        rates = {key: np.multiply(getattr(base.market, key), 2**scale) for key, scale in zip(keys, scales, strict=True)}
        configs.append(load_config(base, **rates))
        tables.append(market_arrays(configs[-1].market))
        starts.append(start_table(configs[-1]))
    by_row = ("mean_wait", "next_order", "long_run_move")
    joined: dict[str, Any] = {name: np.concatenate([getattr(table, name) for table in tables]) for name in by_row}
    return tuple(configs), tables[0]._replace(**joined), _any_market(starts, base)


def _any_market(starts: list[NDArray[Any]], base: Config) -> NDArray[Any]:
    """One table of first books, in which all markets are equally likely."""
    joined, market = np.concatenate(starts), np.repeat(np.arange(len(starts)), list(map(len, starts)))
    joined["first_row"] = market * base.market.max_queue**2
    joined["cumulative"] = (market + joined["cumulative"]) / len(starts)
    return joined


class FamilyBatch(Batch):
    """Each observation ends with its market's `log_scales`. `config` is the market before any scaling."""

    def __init__(self, config: Config, size: int, numbers: range = SPLITS["training"]) -> None:
        self.numbers, self._scales = numbers, log_scales(numbers).astype(np.float32)
        super().__init__(config, size)

    def resized(self, size: int) -> Batch:
        return FamilyBatch(self.config, size, self.numbers)

    def _tables(self) -> tuple[tuple[Config, ...], MarketArrays, NDArray[Any]]:
        return _family(self.config, self.numbers)

    def _starts_at(self, start: Any) -> NDArray[Any]:
        if start == "stationary":
            return self.starts
        return _any_market([super()._starts_at(start)] * len(self.configs), self.config)

    def __reduce__(self) -> tuple[Any, ...]:
        _, arguments, state = super().__reduce__()
        return FamilyBatch, (*arguments, self.numbers), (state, self.markets)

    def __setstate__(self, state: tuple[dict[str, Any], NDArray[np.int64]]) -> None:
        vars(self).update(state[0])
        self.restore_markets(state[1])

    def restore_markets(self, markets: NDArray[np.int64]) -> None:
        if not np.isin(markets, range(len(self.configs))).all():
            raise ValueError("its episodes are in markets that the family lacks")
        self.arrays.first_rows[:] = markets * self.params.max_queue**2

    def new_observation_space(self) -> spaces.Space[Any]:
        whole: Any = observation_space(self.config)
        bound = np.append(whole.high, np.ones(len(ORDER_KINDS), np.float32))
        space: Any = spaces.Box(-bound, bound, dtype=np.float32)
        space.scales = whole.scales | {"observations": "the whole state and its market's rates"}
        return space

    def _begin(self, chosen: NDArray[np.bool_], option: Any, observations: NDArray[np.float32]) -> None:
        super()._begin(chosen, option, observations)
        self._describe(observations)

    def _step(self, actions: NDArray[np.int64], results: Results) -> None:
        super()._step(actions, results)
        self._describe(results.observations)

    def _describe(self, observations: NDArray[np.float32]) -> None:
        observations[:, -len(ORDER_KINDS) :] = self._scales.take(self.markets, axis=0)
