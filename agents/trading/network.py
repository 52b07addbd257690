"""Neural networks as a tactic: plain arrays, played without torch."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, Self

import numpy as np
from numpy.typing import NDArray

from lobenv.config.schema import Config
from lobenv.model.rules import ACTION_NAMES
from lobenv.replay.features import FIRST_SIGNAL, Observations
from lobenv.support.compiling import compiled

Weights = NDArray[np.float32]
Arrays = Mapping[str, NDArray[Any]]


@dataclass(frozen=True, eq=False)
class Network:
    """Takes the action that its members, each a network of ReLU layers, rate highest in sum.

    Attributes:
        weights: For each layer, `[member, input, output]`.
        biases: For each layer, `[member, output]`.
        signals: The user's signals, in the order in which they are observed.
    """

    weights: tuple[Weights, ...]
    biases: tuple[Weights, ...]
    signals: tuple[str, ...]
    kind: ClassVar[str] = "network"
    rests_until_it_crosses: ClassVar[bool] = False
    reads_lots: ClassVar[bool] = True

    def __post_init__(self) -> None:
        """Compiled code trusts the shapes."""
        members, width = len(self.weights[0]), FIRST_SIGNAL + len(self.signals)
        for weights, biases in zip(self.weights, self.biases, strict=True):
            if biases.ndim != 2 or not len(biases) == members > 0 or weights.shape != (members, width, biases.shape[1]):
                raise ValueError("its layers do not fit each other or its signals")
            if not (np.isfinite(weights).all() and np.isfinite(biases).all()):
                raise ValueError("its weights are not finite")
            width = biases.shape[1]
        if width != len(ACTION_NAMES):
            raise ValueError("its last layer does not rate the three actions")

    @classmethod
    def of_agent(cls, state: Arrays, signals: Sequence[str]) -> Self:
        """From the `state_dict` of a PPO, A2C or DQN policy that `train` made."""
        hidden = "q_net.q_net." if "q_net.q_net.0.weight" in state else "mlp_extractor.policy_net."
        layers = [f"{hidden}{index}" for index in range(0, len(state), 2)] + ["action_net"]
        layers = [layer for layer in layers if f"{layer}.weight" in state]
        weights = tuple(_plain(state[f"{layer}.weight"].T[None]) for layer in layers)
        return cls(weights, tuple(_plain(state[f"{layer}.bias"][None]) for layer in layers), tuple(signals))

    @classmethod
    def together(cls, networks: Sequence[Self]) -> Self:
        weights = tuple(map(np.concatenate, zip(*(network.weights for network in networks), strict=True)))
        biases = tuple(map(np.concatenate, zip(*(network.biases for network in networks), strict=True)))
        return cls(weights, biases, networks[0].signals)

    def decide(self, observations: Observations) -> Any:
        values = observations[None]
        for weights, biases in zip(self.weights, self.biases, strict=True):
            values = _layer(values, weights, biases, weights is not self.weights[-1])
        return _best_action(values)

    def arrays(self) -> Arrays:
        named = {"weights": self.weights, "biases": self.biases}
        return {f"{name}/{index}": array for name, layers in named.items() for index, array in enumerate(layers)}

    @classmethod
    def from_stored(cls, header: Mapping[str, Any], arrays: Arrays, config: Config) -> Self:
        weights, biases = (
            tuple(_plain(arrays[f"{name}/{index}"]) for index in range(len(arrays) // 2))
            for name in ("weights", "biases")
        )
        return cls(weights, biases, tuple(map(str, header["needs"])))

    def __str__(self) -> str:
        yours = f", and from {' and '.join(self.signals)}" if self.signals else ""
        return (
            "A neural network chooses whether to rest, stay out or send a market order, from the two queues, the "
            f"order's queue position, the shares and the time left, and recent order flow{yours}."
        )


def _plain(array: NDArray[Any]) -> Weights:
    return np.array(array, np.float32, order="C")


@compiled
def _layer(inputs: Weights, weights: Weights, biases: Weights, is_hidden: bool) -> Weights:
    """A matrix product would round a live order's one row differently from a replay's many."""
    members, width, outputs = weights.shape
    results = np.empty((members, inputs.shape[1], outputs), np.float32)
    for member, row in np.ndindex(members, inputs.shape[1]):
        given, result = inputs[member % len(inputs), row], results[member, row]
        for output in range(outputs):
            result[output] = biases[member, output]
        for index in range(width):
            value = given[index]
            for output in range(outputs):
                result[output] += value * weights[member, index, output]
        if is_hidden:
            for output in range(outputs):
                result[output] = max(result[output], 0)
    return results


@compiled
def _best_action(ratings: Weights) -> NDArray[np.int64]:
    actions, total = np.empty(ratings.shape[1], np.int64), np.empty(ratings.shape[2])
    for row in range(len(actions)):
        total[:] = 0
        for member, action in np.ndindex(len(ratings), len(total)):
            total[action] += ratings[member, row, action]
        actions[row] = total.argmax()
    return actions
