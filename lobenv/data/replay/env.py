"""`LOBReplay-v0`: the task of `LOBTactic-v0`, over recorded data."""

from typing import Any

from gymnasium.vector import AutoresetMode

from lobenv.config.loading import ConfigLike, load_config
from lobenv.data.reading.event_table import Events
from lobenv.data.reading.read import read_events
from lobenv.data.replay.batch import ReplayBatch
from lobenv.data.replay.recording import Recording
from lobenv.envs.single import SingleEnv
from lobenv.envs.vector import BatchEnv
from lobenv.support.errors import InputError


def open_recording(config: ConfigLike | None, data: Any, markout: float | None = None, **overrides: Any) -> Recording:
    """`data` is an `Events`, or whatever `read_events` takes."""
    if config is None or data is None:
        raise InputError("LOBReplay-v0 needs a config and data. Pass both, as in config='es', data='quotes.csv'.")
    loaded = load_config(config, **overrides)
    return Recording(loaded, data if isinstance(data, Events) else read_events(data), markout)


class LOBReplayEnv(SingleEnv):
    """`LOBReplay-v0`: trade a config's task against recorded quotes and trades, which do not react to the agent.

    Actions, observations, rewards and `info` are those of `LOBTactic-v0`, so a policy runs on both. What differs:

    - An episode starts at a random time at which the spread is the config's, or at `reset(options={"time": t})`, in
      nanoseconds as in the event table. The `info` of `reset` gives it as `start_time`.
    - A decision that falls while the spread is not the config's is skipped.
    - A lot may be filled in parts, so lots in `info` are floats. The observation rounds `left` up.
    - Under the `long_run` benchmark, the mid `markout` seconds after the last fill stands in for the long-run price.
      The last `info` gives the gain against that mid as `markout`, whatever the benchmark.

    Args:
        config: Gives the task, the tick, the lot, the cap, the spread, the fees and the impact.
        data: What `read_events` returns, or what it reads.
        markout: Seconds. By default about the time between two price moves in the config's market.
        render_mode: "ansi", "rgb_array" or None.
        **overrides: Keys of the config to change.

    Examples:
        >>> from lobenv.data import record
        >>> env = LOBReplayEnv("price-taker", record("price-taker", seconds=600))
        >>> observation, info = env.reset(seed=0)
        >>> observation, reward, terminated, truncated, info = env.step(2)
        >>> terminated, info["time"], info["market_lots"]
        (True, 0.2, 3.0)
    """

    def __init__(
        self,
        config: ConfigLike | None = None,
        data: Any = None,
        markout: float | None = None,
        render_mode: str | None = None,
        **overrides: Any,
    ) -> None:
        super().__init__(ReplayBatch(open_recording(config, data, markout, **overrides), 1), render_mode)


class LOBReplayVectorEnv(BatchEnv):
    """Many `LOBReplay-v0` episodes over one copy of the data, which is what `gymnasium.make_vec` gives.

    Args:
        num_envs: How many episodes run side by side.
        config: As for `LOBReplayEnv`.
        data: As for `LOBReplayEnv`.
        markout: As for `LOBReplayEnv`.
        render_mode: "ansi", "rgb_array" or None.
        autoreset_mode: As for `lobenv.LOBTacticVectorEnv`.
        max_episode_steps: As for `lobenv.LOBTacticVectorEnv`.
        **overrides: Keys of the config to change.

    Examples:
        >>> from lobenv.data import record
        >>> envs = LOBReplayVectorEnv(64, "price-taker", record("price-taker", seconds=600))
        >>> observations, info = envs.reset(seed=0)
        >>> observations.shape, info["start_time"].shape
        ((64, 9), (64,))
    """

    def __init__(
        self,
        num_envs: int = 1,
        config: ConfigLike | None = None,
        data: Any = None,
        markout: float | None = None,
        render_mode: str | None = None,
        autoreset_mode: AutoresetMode | str = AutoresetMode.NEXT_STEP,
        max_episode_steps: int | None = None,
        **overrides: Any,
    ) -> None:
        batch = ReplayBatch(open_recording(config, data, markout, **overrides), num_envs)
        super().__init__(batch, render_mode, autoreset_mode, max_episode_steps)
