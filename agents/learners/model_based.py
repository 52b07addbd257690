"""A baseline of `few-samples`: explore by a fixed scheme, fit a market to what was seen, and plan in that market."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

import exact
from agents.learners.deep import lean_torch
from agents.learners.market_fit import Steps, as_market, fit_market
from agents.learners.settings import Run
from lobenv.config.schema import Config
from lobenv.model.observation import decode, observation_space
from lobenv.model.rules import CANCEL, LIMIT, MARKET
from lobenv.support.errors import InputError
from lobenv.support.memory import available_bytes

_BYTES_PER_STEP = 600  # every step is kept, as observations and decoded


class Planner:
    """Plays the optimum of `fitted`, the config that it believes in. Until it has one, it rests its order."""

    def __init__(self, config: Config) -> None:
        self.observation_space, self.num_timesteps, self._task = observation_space(config), 0, config.task
        self.numbers: dict[str, NDArray[Any]] = {}

    def __repr__(self) -> str:
        return f"<Planner after {self.num_timesteps:,} steps>"

    def set_model(self, numbers: Mapping[str, NDArray[Any]]) -> None:
        self.numbers, self.fitted = dict(numbers), Config(market=as_market(numbers), task=self._task)
        self._plan = exact.solve(self.fitted, progress=False)

    def predict(
        self, obs: ArrayLike, state: Any = None, episode_start: Any = None, deterministic: bool = True
    ) -> tuple[NDArray[np.int64], None]:
        return self._plan.predict(obs) if self.numbers else (np.full(np.shape(obs)[:-1], LIMIT)[()], None)


class ModelBasedLearner:
    """Of its config it reads the task and `max_queue`, which give the observations their units."""

    def __init__(self, run: Run) -> None:
        self.run, self.model = run, Planner(run.config)

    def learn(self, between_updates: Callable[[], None], callback: Any) -> bool:
        if callback is not None:
            raise InputError("model_based takes no Stable-Baselines3 callback. Leave it out.")
        if self.run.steps > (most := available_bytes() // _BYTES_PER_STEP):
            raise InputError(f"model_based keeps all of its {self.run.steps:,} steps in memory. Use at most {most:,}.")
        between_updates()
        run, (steps, count) = self.run, self._explore()
        with lean_torch():
            numbers = fit_market(steps, run.config.task, run.config.market.max_queue, run.settings["iterations"])
        self.set_weights(numbers, count)
        return True

    def _explore(self) -> tuple[Steps, int]:
        """Stay out for a while. Then join for good or, mostly where that empties the queue across, buy."""
        config, settings, batch = self.run.config, self.run.settings, self.run.new_batch()
        generator, played = np.random.default_rng(self.run.seed), []
        batch.seed(self.run.seed)
        observations = batch.begin()
        for _ in range(0, self.run.steps, batch.size):
            state, (buying, joining) = decode(config, observations), generator.random((2, batch.size))
            buys = buying < np.where(state.opposite <= state.left, settings["emptying_share"], settings["buying_share"])
            actions = np.select(
                [state.resting > 0, buys, joining < settings["joining_share"]], [LIMIT, MARKET, LIMIT], CANCEL
            )
            after, rewards, ended, *_ = batch.step(actions)
            is_early = state.time_left > config.task.interval
            played.append([column[is_early] for column in (observations, actions, rewards, after)])
            observations = batch.begin(ended)
        before, actions, rewards, after = map(np.concatenate, zip(*played, strict=True))
        return Steps(decode(config, before), actions, rewards, decode(config, after)), len(played) * batch.size

    def progress(self) -> dict[str, NDArray[Any]]:
        return {}

    def resume(self, arrays: Mapping[str, NDArray[Any]]) -> None:
        """It has one update, so there is nothing between two to take up."""

    @staticmethod
    def weights_of(model: Planner) -> dict[str, NDArray[Any]]:
        return model.numbers

    def set_weights(self, weights: Mapping[str, NDArray[Any]], steps_done: int) -> None:
        if steps_done:
            self.model.set_model(weights)
        self.model.num_timesteps = steps_done
