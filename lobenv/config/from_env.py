"""Finding the episodes inside an env, so that the env can stand for its config."""

from typing import Any

from lobenv.config.schema import Config
from lobenv.support.errors import InputError


def is_env(given: Any) -> bool:
    """Gymnasium's envs, single or vector, and Stable-Baselines3's, under any wrappers."""
    return hasattr(given, "unwrapped") and hasattr(given, "action_space")


def batch_in(env: Any) -> Any:
    """The `EpisodeBatch` that an env steps. Of several envs side by side, which must be alike, that of the first."""
    inner = env.unwrapped
    try:
        batch = getattr(inner, "_batch", None) or getattr(inner, "batch", None)
        batches = [batch] if batch else inner.get_attr("_batch")
        kinds = {(type(each), each.config) for each in batches}
    except AttributeError:
        raise InputError(
            f"The env {type(inner).__name__} is none of lobtactic's. Give one that is, as from "
            "gymnasium.make('LOBTactic-v0'), or a config."
        ) from None
    if len(kinds) > 1:
        raise InputError(f"The {len(batches)} envs in this {type(inner).__name__} differ. Give one of them.")
    return batches[0]


def config_in(env: Any) -> Config:
    batch = batch_in(env)
    if len(markets := getattr(batch, "configs", ())) > 1:
        raise InputError(
            f"This env draws each episode from {len(markets)} markets, so no one config stands for it. To train or "
            "score, give the track 'new-markets'. The market before any scaling is env.unwrapped.config."
        )
    return batch.config
