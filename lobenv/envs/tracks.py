"""`LOBTacticHidden-v0` and `LOBTacticMarkets-v0`, the envs of two tracks. Both pay marked rewards by default."""

from __future__ import annotations

import reprlib
from typing import Any

from gymnasium.vector import AutoresetMode

from lobenv.config.loading import ConfigLike, load_config
from lobenv.config.rewards import marked_by_default
from lobenv.envs.single import SingleEnv
from lobenv.envs.vector import BatchEnv
from lobenv.simulator.family import SPLITS, FamilyBatch
from lobenv.simulator.hidden import HiddenBatch
from lobenv.support.errors import InputError


def _hidden_batch(config: ConfigLike, size: int, overrides: dict[str, Any]) -> HiddenBatch:
    return HiddenBatch(marked_by_default(load_config(config, **overrides)), size)


def _family_batch(markets: str, size: int, reward: str) -> FamilyBatch:
    if markets not in list(SPLITS):
        raise InputError(f"markets = {reprlib.repr(markets)}. Use one of {', '.join(SPLITS)}.")
    return FamilyBatch(load_config("default", reward=reward), size, SPLITS[markets])


class LOBTacticHiddenEnv(SingleEnv):
    """`LOBTacticHidden-v0`: `LOBTactic-v0` and its arguments, with the order's queue position hidden.

    The lots ahead and behind give way to one entry: m / (1 + |m|), if the last step moved the price m ticks against the
    trader. `info` tells of the agent's own fills and the mid alone. `render` is for people, and draws the true place.
    """

    def __init__(self, config: ConfigLike = "default", render_mode: str | None = None, **overrides: Any) -> None:
        super().__init__(_hidden_batch(config, 1, overrides), render_mode)


class LOBTacticHiddenVectorEnv(BatchEnv):
    """Many `LOBTacticHidden-v0` episodes in one compiled call, with the arguments of `LOBTacticVectorEnv`."""

    def __init__(
        self,
        num_envs: int = 1,
        config: ConfigLike = "default",
        render_mode: str | None = None,
        autoreset_mode: AutoresetMode | str = AutoresetMode.NEXT_STEP,
        max_episode_steps: int | None = None,
        **overrides: Any,
    ) -> None:
        super().__init__(_hidden_batch(config, num_envs, overrides), render_mode, autoreset_mode, max_episode_steps)


class LOBTacticMarketsEnv(SingleEnv):
    """`LOBTacticMarkets-v0`: the task of `default`, in a market that is drawn anew for each episode.

    A market is `default` with its limit, cancel and market rates each scaled by 0.5 to 2. The base-2 logarithms of the
    three factors follow the entries of `LOBTactic-v0`.

    Args:
        markets: "training" draws from 128 markets. "validation" and "test" each draw from 16 others.
        render_mode: "ansi", "rgb_array" or None.
        reward: "marked" or "terminal".
    """

    def __init__(self, markets: str = "training", render_mode: str | None = None, reward: str = "marked") -> None:
        super().__init__(_family_batch(markets, 1, reward), render_mode)


class LOBTacticMarketsVectorEnv(BatchEnv):
    """Many `LOBTacticMarkets-v0` episodes in one compiled call. See also `LOBTacticVectorEnv`."""

    def __init__(
        self,
        num_envs: int = 1,
        markets: str = "training",
        render_mode: str | None = None,
        autoreset_mode: AutoresetMode | str = AutoresetMode.NEXT_STEP,
        max_episode_steps: int | None = None,
        reward: str = "marked",
    ) -> None:
        super().__init__(_family_batch(markets, num_envs, reward), render_mode, autoreset_mode, max_episode_steps)
