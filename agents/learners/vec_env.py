"""Stable-Baselines3's env for a config, or for recorded data."""

from __future__ import annotations

from typing import Any

from agents.adapter import LOBTacticVecEnv
from agents.learners.settings import OnData
from agents.tracks.tracks import Track, find_track, training_task
from lobenv.config.loading import ConfigLike
from lobenv.simulator.base import EpisodeBatch
from lobenv.simulator.batch import Batch
from lobenv.support.errors import InputError


def make_vec_env(
    config: ConfigLike | Track | None = "default",
    n_envs: int = 512,
    *,
    data: Any = None,
    markout: float | None = None,
    env: str | None = None,
    seed: int | None = None,
    render_mode: str | None = None,
    **overrides: Any,
) -> LOBTacticVecEnv:
    """Make a Stable-Baselines3 `VecEnv` over one compiled batch. Train on it with `gamma=1.0`: there is no discount.

    Args:
        config: A preset's name, a path, a dict or a `Config`; or a track or its name. With `data` it may be None,
            as for `LOBReplay-v1`.
        n_envs: How many episodes run side by side.
        data: Recorded data to replay in place of the simulated market: what `lobenv.data.read_events` returns, or what
            it reads. Each episode then buys or sells at random, so that an agent cannot learn the day's trend.
        markout: With `data`, as for `LOBReplay-v0`.
        env: With `data`, "LOBReplay-v0" or "LOBReplay-v1". By default v0 if the config has a model of the market.
        seed: For the first reset.
        render_mode: "ansi", "rgb_array" or None.
        **overrides: Keys of the config to change.

    Returns:
        The env. It begins an episode again as soon as one ends.

    Examples:
        >>> make_vec_env("default", 64, reward="marked").reset().shape
        (64, 9)
    """
    envs = LOBTacticVecEnv(_new_batch(config, n_envs, OnData(data, markout, env), overrides), render_mode)
    envs.seed(seed)
    return envs


def _new_batch(config: Any, size: int, on_data: OnData, overrides: dict[str, Any]) -> EpisodeBatch:
    if track := find_track(config, [*overrides, *on_data.given()]):
        return track.new_batch(size)
    if on_data.data is not None:
        from lobenv.replay.batch import ReplayBatch  # Polars is slow to load, and only a replay needs it
        from lobenv.replay.env import open_replayer

        return ReplayBatch(open_replayer(config, *on_data, **overrides), size, both_sides=True)
    if stray := on_data.given():
        raise InputError(f"{stray[0]} is for recorded data. Pass data as well, or leave it out.")
    return Batch(training_task(config, overrides), size)
