"""Episodes in which the order's queue position is not shown."""

from typing import Any

import numpy as np
from gymnasium import spaces
from numpy.typing import NDArray

from lobenv.config.schema import Config
from lobenv.model.observation import OWN_LOTS, State, at_the_back, decode, observation_size, observation_space
from lobenv.simulator.batch import Batch
from lobenv.simulator.episode import Results

#: The first entry of an observation. The others are those of `LOBTactic-v0`, from `OWN_LOTS` on.
MOVE = 0
#: What its observation space, and so a model that was trained on it, says is observed.
HIDDEN_OBSERVATIONS = "quotes and its own fills"


class HiddenBatch(Batch):
    """Shows the last step's price move in place of the lots ahead and behind."""

    def __init__(self, config: Config, size: int) -> None:
        super().__init__(config, size)
        self.moves = np.zeros(self.size, np.int64)
        self._whole = np.empty((self.size, observation_size(config)), np.float32)

    def __reduce__(self) -> tuple[Any, ...]:
        _, arguments, state = super().__reduce__()
        return HiddenBatch, arguments, state | {"moves": self.moves.copy()}

    def new_observation_space(self) -> spaces.Space[Any]:
        whole: Any = observation_space(self.config)
        space: Any = spaces.Box(whole.low[1:], whole.high[1:], dtype=np.float32)
        space.scales = whole.scales | {"observations": HIDDEN_OBSERVATIONS}
        return space

    def _begin(self, chosen: NDArray[np.bool_], option: Any, observations: NDArray[np.float32]) -> None:
        super()._begin(chosen, option, self._whole)
        self.moves[chosen] = 0
        self._show(observations)

    def _step(self, actions: NDArray[np.int64], results: Results) -> None:
        before = np.where(self.episodes["left"] > 0, self.episodes["mid"], 0)
        super()._step(actions, results._replace(observations=self._whole))
        self.moves = self.episodes["mid"] - before
        self._show(results.observations)

    def _show(self, observations: NDArray[np.float32]) -> None:
        observations[:, MOVE] = self.moves / (1 + np.abs(self.moves))
        observations[:, MOVE + 1 :] = self._whole[:, OWN_LOTS:]


def decode_hidden(config: Config, observations: NDArray[Any]) -> State:
    """A batch of observations in lots and seconds, as if the order stood at the back of its queue."""
    return decode(config, at_the_back(observations))
