"""Each episode's regret in the `info` of an env."""

from typing import Any
from weakref import WeakValueDictionary

import gymnasium as gym
import numpy as np
from gymnasium.vector import AutoresetMode, SyncVectorEnv, VectorEnv, VectorWrapper

from exact.operators.space import Values
from exact.optimum import solve
from exact.regret import EVENT_TOLERANCE
from exact.solution import Solution
from lobenv.config.schema import Config
from lobenv.support.errors import InputError

_SOLVED: WeakValueDictionary[Config, Solution] = WeakValueDictionary()  # shared by the copies of an env


class RecordRegret(gym.Wrapper[Any, Any, Any, Any], gym.utils.RecordConstructorArgs):
    """Puts each episode's regret in `info["regret"]` at its last step, for any library to log.

    It is the sum of what each action lost against the best one, and its mean over episodes is the agent's regret.
    States and actions are read at the simulator, so other wrappers may change them, inside this one or outside.
    A truncated episode reports what it has lost so far. The figure comes from the solver: keep it from the learner.

    Args:
        env: A single or vector Gymnasium env of a simulated market. A vector env gives a vector wrapper, with the
            usual mask `_regret`, and under same-step autoreset both keys are in `info["final_info"]`.

    Examples:
        >>> import gymnasium as gym
        >>> env = RecordRegret(gym.make("LOBTactic-v0", config="paper"))
        >>> _ = env.reset(options={"start": {"own": 1, "opposite": 9}})
        >>> env.step(2)[-1]["regret"] > 0
        True
    """

    def __new__(cls, env: Any = None) -> Any:
        return _RecordVectorRegret(env) if isinstance(env, VectorEnv) else super().__new__(cls)

    def __init__(self, env: Any) -> None:
        if not isinstance(env, gym.Env):
            raise InputError(
                f"env is a {type(env).__name__}. Give a Gymnasium env, from gymnasium.make or gymnasium.make_vec. "
                "For Stable-Baselines3's VecEnv, use agents.RegretCallback."
            )
        gym.utils.RecordConstructorArgs.__init__(self)
        gym.Wrapper.__init__(self, env)
        innermost = _innermost(self)
        innermost.env = self._tap = RegretTap(innermost.env)

    def step(self, action: Any) -> tuple[Any, Any, bool, bool, dict[str, Any]]:
        observation, reward, terminated, truncated, info = self.env.step(action)
        if terminated or truncated:
            info["regret"] = self._tap.regret
        return observation, reward, terminated, truncated, info


class _RecordVectorRegret(VectorWrapper):
    def __init__(self, env: VectorEnv) -> None:
        super().__init__(env)
        innermost = _innermost(self)
        if isinstance(innermost.env, SyncVectorEnv):
            innermost.env.envs = [RecordRegret(each) for each in innermost.env.envs]
        else:
            innermost.env = _VectorTap(innermost.env)


def _innermost(wrapper: Any) -> Any:
    while isinstance(wrapper.env, gym.Wrapper | VectorWrapper):
        wrapper = wrapper.env
    return wrapper


class RegretTap(gym.Wrapper[Any, Any, Any, Any]):
    """Sits next to the simulator, under all other wrappers, and adds up the losses of the actions that reach it."""

    def __init__(self, env: gym.Env[Any, Any]) -> None:
        super().__init__(env)
        self._losses, self.regret = _Losses(env), 0.0

    @property
    def spec(self) -> Any:  # type: ignore[override]
        return self.env.spec  # `RecordRegret` puts it in again

    def reset(self, **arguments: Any) -> Any:
        self.regret = 0.0
        return self.env.reset(**arguments)

    def step(self, action: Any) -> Any:
        losses, result = self._losses.now(), self.env.step(action)
        self.regret += float(losses[0, int(action)])
        if result[2]:  # already here, for a logger such as `Monitor` that sits inside `RecordRegret`
            result[-1]["regret"] = self.regret
        return result


class _VectorTap(VectorWrapper):
    def __init__(self, env: VectorEnv) -> None:
        super().__init__(env)
        self._losses, self._regrets = _Losses(env), np.zeros(env.num_envs)
        self._has_ended = np.zeros(env.num_envs, bool)

    def reset(self, *, seed: Any = None, options: dict[str, Any] | None = None) -> Any:
        mask, result = (options or {}).get("reset_mask"), self.env.reset(seed=seed, options=options)
        begun = slice(None) if mask is None else mask
        self._regrets[begun], self._has_ended[begun] = 0, False
        return result

    def step(self, actions: Any) -> Any:
        losses = self._losses.now()
        observations, rewards, terminated, truncated, info = self.env.step(actions)
        # The action after an episode's end only begins the next.
        self._regrets += np.where(self._has_ended, 0, losses[np.arange(self.num_envs), actions])
        ended, begins_at_once = terminated | truncated, self.metadata["autoreset_mode"] == AutoresetMode.SAME_STEP
        if ended.any():
            last_info = info["final_info"] if begins_at_once else info
            last_info["regret"], last_info["_regret"] = np.where(ended, self._regrets, 0), ended.copy()
            self._regrets[ended] = 0
        self._has_ended = ended & (not begins_at_once)
        return observations, rewards, terminated, truncated, info


class _Losses:
    """What each action would lose in each episode of an env. A market is solved when it is first met."""

    def __init__(self, env: Any) -> None:
        if not hasattr(getattr(env, "_batch", None), "whole_observations"):
            raise InputError(
                f"RecordRegret finds no simulator in {type(env).__name__}. Recorded data has no known optimum. For "
                "envs in other processes, wrap each: gymnasium.make_vec(..., wrappers=[exact.RecordRegret])."
            )
        self._env = env
        self._solutions: dict[int, Solution] = {}

    def __getstate__(self) -> dict[str, Any]:
        return {"_env": self._env, "_solutions": {}}

    def now(self) -> Values:
        batch = self._env._batch
        losses = np.zeros((batch.size, 3))
        if batch.started:
            observations, markets = batch.whole_observations(), batch.markets
            for market in np.unique(markets).tolist():
                if market not in self._solutions:
                    self._solutions[market] = _solved(batch.configs[market])
                losses[markets == market] = self._solutions[market].action_losses(observations[markets == market])
        return losses


def _solved(config: Config) -> Solution:
    if (solution := _SOLVED.get(config)) is None:
        solution = solve(config, tolerance=EVENT_TOLERANCE if config.task.decisions == "event" else None)
        _SOLVED[config] = solution.keep_values()
    return solution
