"""What the envs need of a batch of episodes, whether these are simulated or replayed."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np
from gymnasium import spaces
from numpy.typing import ArrayLike, NDArray

from lobenv.config.schema import Config
from lobenv.config.utility import apply_utility
from lobenv.model.observation import observation_space
from lobenv.model.rules import order_size
from lobenv.model.tables import parameters_of
from lobenv.simulator.episode import Results
from lobenv.simulator.streams import seed_streams
from lobenv.support.checks import whole_number
from lobenv.support.compiling import kernel, uncompiled
from lobenv.support.errors import InputError

MAX_ENVS = 10_000_000
ACTION_HELP = "Use 0 (cancel), 1 (limit) or 2 (market)."


@kernel
def _first_bad_action(actions: NDArray[np.int64]) -> int:
    """Its index, or -1. Unsigned, a negative action is a large one."""
    largest = np.uint64(0)
    for index in range(len(actions)):
        largest = max(largest, np.uint64(actions[index]))
    if largest > 2:
        for index in range(len(actions)):
            if np.uint64(actions[index]) > 2:
                return index
    return -1


def checked_seed(seed: Any) -> int | None:
    return None if seed is None else whole_number("seed", seed, 0)


class EpisodeBatch(ABC):
    """Episodes that step together. Each has a random stream of its own, and no lots `left` once it has ended."""

    #: The records of an episode, of a step's report and of a fill.
    episode_type: ClassVar[np.dtype[Any]]
    report_type: ClassVar[np.dtype[Any]]
    fill_type: ClassVar[np.dtype[Any]]
    #: The one option that `begin` takes.
    option: ClassVar[str]
    #: The `info` of an episode's last step, each key with its field of the report.
    final_keys: ClassVar[dict[str, str]] = {"gain": "gain", "shortfall": "shortfall", "execution_time": "time"}
    #: The most fills that one step can have.
    most_fills: int

    def __init__(self, config: Config, size: int) -> None:
        size = whole_number("The number of envs", size, 1, MAX_ENVS)
        self.config, self.size, self.params = config, size, parameters_of(config)
        self.episodes = np.zeros(size, self.episode_type)
        self.everyone, self.started = np.ones(size, bool), False
        self._observation_shape = (self.size, spaces.flatdim(self.new_observation_space()))
        self._no_fills = np.empty((size, 0), self.fill_type)
        seed_streams(self.episodes, None)

    @abstractmethod
    def _begin(self, chosen: NDArray[np.bool_], option: Any, observations: NDArray[np.float32]) -> None: ...

    @abstractmethod
    def _step(self, actions: NDArray[np.int64], results: Results) -> None: ...

    @abstractmethod
    def _are_valid(self, episodes: NDArray[Any]) -> NDArray[np.bool_]: ...

    @abstractmethod
    def scenes(self) -> list[Any]:
        """Each episode as `render` takes it."""

    def new_observation_space(self) -> spaces.Space[Any]:
        """The space of one episode's observation, a float32 vector. `__init__` calls this once it has set `config`."""
        return observation_space(self.config)

    def start_info(self) -> dict[str, NDArray[Any]]:
        """The `info` of each episode's reset."""
        return {}

    def new_results(self) -> Results:
        return Results(
            np.empty(self._observation_shape, np.float32),
            np.empty(self.size),
            np.empty(self.size, bool),
            np.empty(self.size, self.report_type),
            self._no_fills,
        )

    def seed(self, seed: Any, chosen: ArrayLike | None = None) -> None:
        """One seed for the chosen envs, or a list with one for each env, which then plays as a single env would."""
        mask, seeded = self._checked_mask(chosen), self.episodes.copy()
        if not isinstance(seed, list | tuple | np.ndarray):
            seed_streams(seeded, checked_seed(seed))
        elif len(seed) != self.size:
            raise InputError(f"seed has {len(seed)} entries for {self.size} envs. Give one number, or one for each.")
        else:
            for index, own_seed in enumerate(seed):
                if own_seed is not None:
                    seed_streams(seeded[index : index + 1], checked_seed(own_seed))
        self.episodes[mask] = seeded[mask]

    def _checked_mask(self, chosen: ArrayLike | None) -> NDArray[np.bool_]:
        if chosen is None:
            return self.everyone
        mask = np.array(chosen)
        if mask.shape != (self.size,) or mask.dtype != bool:
            raise InputError(f"reset_mask is {mask.dtype} of shape {mask.shape}. Give {self.size} booleans.")
        if not self.started and not mask.all():
            raise InputError("reset_mask leaves out envs that never began. Call reset() without it first.")
        return mask

    def begin(self, chosen: ArrayLike | None = None, options: Mapping[str, Any] | None = None) -> NDArray[np.float32]:
        """Begin the chosen episodes again (by default all), and observe every one."""
        if options and set(options) != {self.option}:
            raise InputError(f"options has the keys {list(options)}. The only option is {self.option!r}.")
        observations = np.empty(self._observation_shape, np.float32)
        self._begin(self._checked_mask(chosen), options[self.option] if options else None, observations)
        self.started = True
        return observations

    def restore(self, episodes: NDArray[Any]) -> NDArray[np.float32]:
        """Go on from stored episodes, and observe them. They are checked first, as compiled code indexes with them."""
        params = self.params
        fits = episodes.dtype == self.episode_type and episodes.shape == (self.size,)
        if not fits or not np.all(
            self._are_valid(episodes)
            & ((episodes["left"] > 0) & (episodes["left"] <= params.quantity))
            & ((episodes["resting"] >= 0) & (episodes["resting"] <= uncompiled(order_size)(episodes["left"], params)))
            & ((episodes["resting"] == 0) | (episodes["resting"] == episodes["left"]) | (params.clip > 0))
            & ((episodes["grid_index"] >= 0) & (episodes["grid_index"] < params.grid_size))
            & ((episodes["time"] >= 0) & (episodes["time"] <= params.horizon))
        ):
            raise ValueError("its episodes do not fit its config")
        self.episodes[:], self.started = episodes, True
        return self.begin(~self.everyone)

    def step(self, actions: ArrayLike) -> Results:
        """Step every episode into fresh arrays. One that has ended begins again instead."""
        return self.step_into(self._checked_actions(actions), self.new_results())

    def step_into(self, checked_actions: NDArray[np.int64], results: Results) -> Results:
        self._step(checked_actions, results)
        if not self.params.linear and (ended := results.terminated).any():
            results.rewards[ended] += apply_utility(self.config.task, results.reports["gain"][ended])
        return results

    def _checked_actions(self, actions: ArrayLike) -> NDArray[np.int64]:
        given = np.asarray(actions)
        if given.shape != (self.size,) or given.dtype.kind not in "iu":
            raise InputError(
                f"actions is {given.dtype} of shape {given.shape}. Give {self.size} whole numbers, one for each env."
            )
        checked = np.ascontiguousarray(given, np.int64)
        if (index := _first_bad_action(checked)) >= 0:
            raise InputError(f"actions[{index}] = {given[index]} is out of range. {ACTION_HELP}")
        return checked
