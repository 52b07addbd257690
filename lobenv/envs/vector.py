"""`LOBTactic-v0` as one compiled batch."""

from typing import Any

import numpy as np
from gymnasium import spaces
from gymnasium.error import ResetNeeded
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space
from numpy.typing import ArrayLike, NDArray

from lobenv.config.loading import ConfigLike, load_config
from lobenv.envs.rendering import RENDER_MODES, checked_render_mode, render
from lobenv.model.observation import observation_space
from lobenv.simulator.batch import Batch
from lobenv.support.errors import InputError

STEP_KEYS = ("limit_lots", "market_lots", "deadline_lots", "mid", "time")
FINAL_KEYS = {"gain": "gain", "shortfall": "shortfall", "execution_time": "time"}  # info key: field of a report
_MASKS = {key: f"_{key}" for key in (*STEP_KEYS, *FINAL_KEYS)}


def _autoreset_mode(mode: AutoresetMode | str) -> AutoresetMode:
    for known in AutoresetMode:
        if mode in (known, known.value, known.name.lower()):
            return known
    raise InputError(f"autoreset_mode = {mode!r}. Use 'NextStep', 'SameStep', 'Disabled' or an AutoresetMode.")


class LOBTacticVectorEnv(VectorEnv):
    """Many `LOBTactic-v0` episodes in one compiled call. The single env's docstring describes them.

    All three of Gymnasium's autoreset modes work, by the keyword `autoreset_mode`. `info` holds arrays with the
    usual `_key` masks, and leaves out the list `fills`. One seed gives every env an independent stream, the first
    being the single env's; a list of seeds gives each env the single env's stream for its seed.
    """

    def __init__(
        self,
        num_envs: int = 1,
        config: ConfigLike = "default",
        render_mode: str | None = None,
        autoreset_mode: AutoresetMode | str = AutoresetMode.NEXT_STEP,
        **task: Any,
    ) -> None:
        self.config = load_config(config, **task)
        self._batch = Batch(self.config, num_envs)
        self.num_envs = self._batch.size
        self.render_mode = checked_render_mode(render_mode)
        self.autoreset_mode = _autoreset_mode(autoreset_mode)
        self.metadata = {"render_modes": RENDER_MODES, "render_fps": 4, "autoreset_mode": self.autoreset_mode}
        self.single_observation_space = observation_space(self.config)
        self.single_action_space = spaces.Discrete(3)
        self.observation_space = batch_space(self.single_observation_space, self.num_envs)
        self.action_space = batch_space(self.single_action_space, self.num_envs)

    def reset(
        self, *, seed: int | list[int | None] | None = None, options: dict[str, Any] | None = None
    ) -> tuple[NDArray[np.float32], dict[str, Any]]:
        options = dict(options or {})
        mask = options.pop("reset_mask", None)
        if seed is not None:
            self._batch.seed(seed, mask)
            if isinstance(seed, int):
                super().reset(seed=seed)
        return self._batch.begin(mask, options), {}

    def step(self, actions: ArrayLike) -> tuple[Any, Any, Any, Any, dict[str, Any]]:
        batch, mode = self._batch, self.autoreset_mode
        if not batch.started:
            raise ResetNeeded("step() before reset(). Call reset() first.")
        if mode == AutoresetMode.DISABLED and not batch.episodes["left"].all():
            raise ResetNeeded(
                f"step() after the end of env {np.argmin(batch.episodes['left'])}, with autoreset disabled. "
                "Call reset(options={'reset_mask': terminated}) first."
            )
        observations, rewards, terminated, reports, _ = batch.step(actions)
        info: dict[str, Any] = {}
        everywhere, ended = batch.everyone.copy(), terminated.copy()
        for key in STEP_KEYS:
            info[key], info[_MASKS[key]] = reports[key], everywhere
        if np.count_nonzero(ended):
            for key, field in FINAL_KEYS.items():
                info[key], info[_MASKS[key]] = reports[field], ended
            if mode == AutoresetMode.SAME_STEP:
                info = _with_final(info, observations, ended)
                observations = batch.begin(ended)
        return observations, rewards, terminated, np.zeros(self.num_envs, bool), info

    def render(self) -> tuple[Any, ...] | None:
        if not self._batch.started:
            raise ResetNeeded("render() before reset(). Call reset() first.")
        if self.render_mode is None:
            return None
        return tuple(render(self.render_mode, self.config, episode) for episode in self._batch.episodes)


def _with_final(info: dict[str, Any], observations: NDArray[np.float32], ended: NDArray[np.bool_]) -> dict[str, Any]:
    """Move what belongs to the ended episodes under `final_obs` and `final_info`, as Gymnasium's own envs do."""
    final_obs = np.full(len(ended), None, object)
    for index in np.flatnonzero(ended):
        final_obs[index] = observations[index]
    final_info = {key: ended if key.startswith("_") else column for key, column in info.items()}
    running = {key: info[key] for key in STEP_KEYS} | dict.fromkeys(map(_MASKS.__getitem__, STEP_KEYS), ~ended)
    return running | {"final_obs": final_obs, "_final_obs": ended, "final_info": final_info, "_final_info": ended}
