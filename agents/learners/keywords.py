"""The tuned settings, for a Stable-Baselines3 model that users build themselves."""

from __future__ import annotations

import math
from typing import Any

from agents.learners.settings import OnData, open_task, plan_run
from agents.tracks.tracks import Track
from lobenv.config.loading import ConfigLike
from lobenv.support.errors import InputError


def tuned_keywords(
    config: ConfigLike | Track | None = "default",
    algo: str = "ppo",
    steps: int | None = None,
    *,
    data: Any = None,
    markout: float | None = None,
    env: str | None = None,
    settings: dict[str, Any] | None = None,
    **task: Any,
) -> dict[str, Any]:
    """Give the keywords with which `train` would build its Stable-Baselines3 model, `policy` and `env` included.

    One thing differs. `train` lowers `ent_coef` as it goes, which no keyword can do, so here `ent_coef` is the
    geometric mean of its first and last value.

    Args:
        config: As for `train`.
        algo: "ppo", "a2c" or "dqn".
        steps: How many steps you will pass to `learn`. A smaller budget gets fewer envs and smaller batches.
        data: As for `train`.
        markout: As for `train`.
        env: As for `train`.
        settings: As for `train`.
        **task: Keys of the config to change.

    Returns:
        A new dict, in which you may replace anything. Its `env` pays the reward that the settings were tuned for.

    Examples:
        >>> from stable_baselines3 import PPO
        >>> keywords = tuned_keywords("default", "ppo", steps=500)
        >>> model = PPO(**keywords | {"clip_range": 0.1}, seed=0).learn(500)
        >>> model.gamma
        1.0
    """
    if algo in ("q_learning", "model_based", "ppo_summary"):
        raise InputError(f"{algo} is no Stable-Baselines3 algorithm, so it has no keywords. Use ppo, a2c or dqn.")
    from agents.learners.deep import model_keywords  # loads torch

    budget = {} if steps is None else {"steps": steps}
    opened, on_data = open_task(config, task, OnData(data, markout, env))
    run = plan_run(opened, algo, 0, {**(settings or {}), **budget}, on_data)
    keywords = model_keywords(run)
    if "final_ent_coef" in run.settings:
        keywords["ent_coef"] = math.sqrt(run.settings["ent_coef"] * run.settings["final_ent_coef"])
    return keywords
