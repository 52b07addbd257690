"""Learning curves of regret for any Stable-Baselines3 model."""

from __future__ import annotations

import math
from typing import Any

from stable_baselines3.common.callbacks import BaseCallback

from agents.evaluation.scoring import Scorer
from agents.evaluation.wrapped import Wrapper
from agents.tracks.tracks import Track, track_or_config
from lobenv.config.loading import ConfigLike
from lobenv.support.checks import real_number


class RegretCallback(BaseCallback):
    """Logs the true regret at the start, about every `every` steps, and at the end of `model.learn`.

    The logger gets `exact/regret` and `exact/gap_closed` for the greedy policy, and `exact/sampled_regret` and
    `exact/sampled_gap_closed` for the policy that samples. The learner sees none of it. A model that cannot be scored
    on the config is refused before its first step. One that is recurrent or stacks frames has no exact regret, so its
    figures are sampled as by `estimate_regret`, and logged under `estimated/` with `error` and `sampled_error`.

    Args:
        config: A preset's name, a path, a dict, a loaded config or an env; or a track, whose figures are sampled.
        every: Env steps between two measurements. One is made only between rollouts.
        wrapper: The wrappers that the model trains in, as for `estimate_regret`.
        **task: Overrides of `[task]` keys.

    Attributes:
        history: A dict for each measurement, with `steps` and the logged figures. If these are sampled, its
            `method` is "sampled". The model carries it as `learning_curve`, where `compare` finds it.

    Examples:
        >>> import agents
        >>> from stable_baselines3 import PPO
        >>> callback = agents.RegretCallback("paper", every=64)
        >>> model = PPO("MlpPolicy", agents.make_vec_env("paper", 8), n_steps=8, gamma=1.0).learn(128, callback)
        >>> [point["steps"] for point in callback.history]
        [0, 64, 128]
    """

    def __init__(
        self,
        config: ConfigLike | Track = "default",
        every: int = 100_000,
        *,
        wrapper: Wrapper | None = None,
        **task: Any,
    ) -> None:
        super().__init__()
        self._every = every if every == math.inf else real_number("every", every, 1)
        self._due, self._wrapper = 0.0, wrapper
        found = track_or_config(config, task)
        self._scorer = found if isinstance(found, Track) else Scorer(found)
        self.history: list[dict[str, Any]] = []

    def _measure(self) -> None:
        steps = self.model.num_timesteps
        self.history.append(point := self._scorer.curve_point(self.model, steps, self._wrapper))
        self.model.learning_curve = self.history  # type: ignore[attr-defined]
        if isinstance(self._scorer, Track):
            point["method"] = "sampled"
        for key, value in point.items():
            if key not in ("steps", "method") and value is not None:
                self.logger.record(f"{'estimated' if 'method' in point else 'exact'}/{key}", value)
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
