"""Exact learning curves for any Stable-Baselines3 model."""

from typing import Any

from stable_baselines3.common.callbacks import BaseCallback

from agents.evaluation.scoring import Scorer
from lobenv.config.loading import ConfigLike, load_config
from lobenv.support.errors import InputError


class RegretCallback(BaseCallback):
    """Logs the true regret at the start, about every `every` steps, and at the end of `model.learn`.

    The logger gets `exact/regret` and `exact/gap_closed` for the greedy policy, and `exact/sampled_regret` and
    `exact/sampled_gap_closed` for the policy that samples. The learner sees none of it. A model that cannot be scored
    on the config is refused before its first step.

    Args:
        config: A preset's name, a path, a dict or a loaded config.
        every: Env steps between two measurements. One is made only between rollouts.
        **task: Overrides of `[task]` keys.

    Attributes:
        history: A dict for each measurement, with `steps` and the four logged figures.

    Examples:
        >>> import agents
        >>> from stable_baselines3 import PPO
        >>> callback = agents.RegretCallback("paper", every=64)
        >>> model = PPO("MlpPolicy", agents.make_vec_env("paper", 8), n_steps=8, gamma=1.0).learn(128, callback)
        >>> [point["steps"] for point in callback.history]
        [0, 64, 128]
    """

    def __init__(self, config: ConfigLike = "default", every: int = 100_000, **task: Any) -> None:
        super().__init__()
        if not isinstance(every, int | float) or not every >= 1:
            raise InputError(f"every = {every!r}. Use a number of steps, 1 or more.")
        self._scorer, self._every, self._due = Scorer(load_config(config, **task)), every, 0.0
        self.history: list[dict[str, Any]] = []

    def _measure(self) -> None:
        steps = self.model.num_timesteps
        self.history.append(self._scorer.curve_point(self.model, steps))
        for key, value in self.history[-1].items():
            if key != "steps" and value is not None:
                self.logger.record(f"exact/{key}", value)
        self.logger.record("time/total_timesteps", steps, exclude="tensorboard")
        self.logger.dump(steps)
        self._due = (steps // self._every + 1) * self._every

    def _on_training_start(self) -> None:
        self._due = 0

    def _on_rollout_start(self) -> None:
        if self.model.num_timesteps >= self._due:
            self._measure()

    def _on_step(self) -> bool:
        return True

    def _on_training_end(self) -> None:
        self._measure()
