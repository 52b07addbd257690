"""The simple policies that never look at the book: four for any task, and two more for one that is worked in clips."""

from __future__ import annotations

from collections.abc import Mapping
from os import PathLike
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from lobenv.config.loading import ConfigLike, load_config
from lobenv.config.schema import Config, Task
from lobenv.model.observation import State, decode, grid_index_at, observation_space
from lobenv.model.rules import CANCEL, LIMIT, MARKET, PACE_ROUNDING, twap_lead
from lobenv.policies.view import sample_actions
from lobenv.support.compiling import uncompiled
from lobenv.support.errors import InputError

#: Those that `gap_closed` is measured from. With a clip, so are the `TWAPS`.
YARDSTICKS = ("join", "cross", "wait")
#: Each with what it plays while it is not behind the even pace.
TWAPS = {"twap": CANCEL, "twap_join": LIMIT}
_PROBABILITIES = {"join": (0, 1, 0), "cross": (0, 0, 1), "wait": (1, 0, 0), "random": (1 / 3, 1 / 3, 1 / 3)}


class Baseline:
    """Fixed probabilities of cancel, limit and market. `random` draws even when asked to be deterministic."""

    def __init__(self, name: str, seed: int | None) -> None:
        self.name = name
        #: Tells `exact` that it need not ask about each state.
        self.fixed_probabilities = np.array(_PROBABILITIES[name], float)
        self._generator = np.random.default_rng(seed)

    def __repr__(self) -> str:
        return f"Baseline({self.name!r})"

    def action_probabilities(self, obs: ArrayLike, deterministic: bool = True) -> NDArray[np.float64]:
        return np.tile(self.fixed_probabilities, (*np.shape(obs)[:-1], 1))

    def predict(
        self, obs: ArrayLike, state: Any = None, episode_start: Any = None, deterministic: bool = True
    ) -> tuple[NDArray[np.int64], None]:
        actions = sample_actions(self.action_probabilities(obs).reshape(-1, 3), self._generator)
        return actions.reshape(np.shape(obs)[:-1])[()], None


def twap_is_due(task: Task, state: State) -> Any:
    """Whether an even pace will be a whole order ahead by the end of this interval."""
    index = grid_index_at(task, state.time_left)
    lead = uncompiled(twap_lead)(task.quantity, state.left, index, task.interval, task.horizon)
    return lead >= np.minimum(task.largest_order, state.left) - PACE_ROUNDING


class Twap:
    """Sends a clip at market whenever an even pace gets a whole clip ahead, and plays `otherwise` in between."""

    def __init__(self, name: str, config: Config) -> None:
        self.name, self.otherwise, self._config = name, TWAPS[name], config
        self.observation_space = observation_space(config)  # so that a task with another pace refuses it

    def __repr__(self) -> str:
        return f"Twap({self.name!r})"

    def predict(
        self, obs: ArrayLike, state: Any = None, episode_start: Any = None, deterministic: bool = True
    ) -> tuple[NDArray[np.int64], None]:
        is_due = twap_is_due(self._config.task, decode(self._config, obs))
        return np.where(is_due, MARKET, self.otherwise)[()], None


def baselines(seed: int | None = None, *, config: ConfigLike | None = None) -> dict[str, Any]:
    """The simple policies that every result is set beside.

    Args:
        seed: For the draws that `random` makes in `predict`. Exact evaluation uses its probabilities instead.
        config: A preset's name, a path, a dict or a `Config`. If its task has a clip, the two TWAPs are added.

    Returns:
        Policies by name. `join` rests a limit order until the deadline, `cross` sends a market order at every
        decision, `wait` stays out until the deadline forces a market order, and `random` picks among the three actions
        uniformly. `twap` sends its clips at market at an even pace. `twap_join` rests a clip meanwhile, and sends one
        at market only when it falls behind that pace.

    Examples:
        >>> import agents, exact
        >>> list(agents.baselines())
        ['join', 'cross', 'wait', 'random']
        >>> exact.evaluate("paper", agents.baselines()["cross"]).execution_time
        0.0
        >>> list(agents.baselines(config="large-order"))
        ['join', 'cross', 'wait', 'random', 'twap', 'twap_join']
    """
    if isinstance(seed, str | PathLike | Mapping | Config):
        raise InputError("The first argument of baselines is a seed. Give a config by name: baselines(config=...).")
    found: dict[str, Any] = {name: Baseline(name, seed) for name in _PROBABILITIES}
    if config is not None and (loaded := load_config(config)).task.is_clipped:
        found |= {name: Twap(name, loaded) for name in TWAPS}
    return found
