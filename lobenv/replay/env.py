"""`LOBReplay-v0` and `LOBReplay-v1`: the task of `LOBTactic-v0`, over recorded data."""

from typing import Any

from gymnasium.vector import AutoresetMode

from lobenv.config.loading import ConfigLike
from lobenv.config.schema import Config
from lobenv.envs.single import SingleEnv
from lobenv.envs.vector import BatchEnv
from lobenv.replay.batch import ReplayBatch
from lobenv.replay.replayer import ModelView, Replayer
from lobenv.replay.terms import config_on_data, events_of
from lobenv.support.errors import InputError

V0, V1 = "LOBReplay-v0", "LOBReplay-v1"


def observes_lots(config: Config, env: str | None) -> bool:
    """Whether the env is v0, which by default it is wherever there is a model."""
    if env not in (None, V0, V1):
        raise InputError(f"env = {env!r:.60}. Use {V0!r} or {V1!r}.")
    return env == V0 if env else config.market.is_model


def open_replayer(
    config: ConfigLike | None, data: Any, markout: float | None = None, env: str | None = None, **keys: Any
) -> Replayer:
    """`data` is an `Events`, or whatever `read_events` takes."""
    if data is None or (config is None and env == V0):
        needs = "a config and data" if env == V0 else "data, and a config or a size and a horizon"
        raise InputError(f"{env or 'A replay'} needs {needs}. Pass them, as in config='es', data='quotes.csv'.")
    events = events_of(data, keys.pop("signals", None))
    rules: dict[str, Any] = {name: bool(keys.pop(name, False)) for name in ("pegged", "generous", "cancel_first")}
    loaded = config_on_data(config, events, keys)
    replayer = Replayer(loaded, events, markout).with_rules(**rules)
    if observes_lots(loaded, env):
        replayer = ModelView(replayer)
        replayer.check_model_suits()
    return replayer


class LOBReplayEnv(SingleEnv):
    """`LOBReplay-v0`: trade a config's task against recorded quotes and trades, which do not react to the agent.

    Actions, observations, rewards and `info` are those of `LOBTactic-v0`, so a policy runs on both. What differs:

    - An episode starts at a random time at which the spread is the config's, or at `reset(options={"time": t})`, in
      nanoseconds as in the event table. The `info` of `reset` gives it as `start_time`.
    - A decision that falls while the spread is not the config's is skipped.
    - A limit order carries the price that was seen when it was sent, and following the bid takes `latency` too.
    - A lot may be filled in parts, so lots in `info` are floats. The observation rounds `left` up.
    - Under the `long_run` benchmark, the mid `markout` seconds after the last fill stands in for the long-run price.
      The last `info` gives the gain against that mid as `markout`, whatever the benchmark.

    Args:
        config: Gives the task, the tick, the lot, the cap, the spread, the fees and the impact.
        data: What `read_events` returns, or what it reads.
        markout: Seconds. By default about the time between two price moves in the config's market.
        render_mode: "ansi", "rgb_array" or None.
        **overrides: Keys of the config to change, and the replay's switches `pegged`, `generous` and `cancel_first`.

    Examples:
        >>> from lobenv.data import record
        >>> env = LOBReplayEnv("price-taker", record("price-taker", seconds=600))
        >>> observation, info = env.reset(seed=0)
        >>> observation, reward, terminated, truncated, info = env.step(2)
        >>> terminated, info["time"], info["market_lots"]
        (True, 0.2, 3.0)
    """

    _id = V0

    def __init__(
        self,
        config: ConfigLike | None = None,
        data: Any = None,
        markout: float | None = None,
        render_mode: str | None = None,
        **overrides: Any,
    ) -> None:
        super().__init__(ReplayBatch(open_replayer(config, data, markout, self._id, **overrides), 1), render_mode)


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

    _id = V0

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
        batch = ReplayBatch(open_replayer(config, data, markout, self._id, **overrides), num_envs)
        super().__init__(batch, render_mode, autoreset_mode, max_episode_steps)


class LOBReplayEnvV1(LOBReplayEnv):
    """`LOBReplay-v1`: as `LOBReplay-v0`, but for any instrument, with or without a model.

    An episode starts at any spread, and no decision is skipped. The observation goes on after that of `LOBReplay-v0`
    with true sizes, the spread and the signals, which the manual's page on replay lists.

    It takes the arguments of `LOBReplayEnv`. In place of a config it also takes `size`, `horizon` and the other terms
    of `agents.tune`, and `signals` names the columns of your own forecasts in the files.

    Examples:
        >>> from lobenv.data import record
        >>> env = LOBReplayEnvV1(data=record("price-taker", seconds=600), size=2, horizon=30, taker_fee="0.5bp")
        >>> env.reset(seed=0)[0].shape
        (25,)
    """

    _id = V1


class LOBReplayVectorEnvV1(LOBReplayVectorEnv):
    """Many `LOBReplay-v1` episodes over one copy of the data. It takes the arguments of `LOBReplayVectorEnv`.

    Examples:
        >>> from lobenv.data import record
        >>> LOBReplayVectorEnvV1(64, "price-taker", record("price-taker", seconds=600)).reset(seed=0)[0].shape
        (64, 25)
    """

    _id = V1
