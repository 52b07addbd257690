"""Stable-Baselines3's PPO, A2C and DQN as learners: built from settings, and kept as plain arrays."""

import json
import threading
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from gymnasium import spaces
from numpy.typing import NDArray
from stable_baselines3 import A2C, DQN, PPO
from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.logger import Logger

from agents.adapter import LOBTacticVecEnv
from agents.learners.plugins import ColumnPolicy, ScaledNStepReplayBuffer, ScaledReplayBuffer, TakingRolloutBuffer
from agents.learners.settings import Run, method_of
from agents.learners.soap import Soap
from agents.learners.summary import SummarisedEnv, SummaryAgent
from exact.operators.memory import available_bytes
from lobenv.simulator.family import FamilyBatch
from lobenv.support.errors import InputError

Arrays = dict[str, NDArray[Any]]

_OUR_KEYS = (
    "steps",
    "n_envs",
    "learning_rate",
    "net_arch",
    "final_ent_coef",
    "reward_scale",
    "optimizer",
    "weight_decay",
)
_ON_POLICY = {"policy": ColumnPolicy, "rollout_buffer_class": TakingRolloutBuffer}
_ALGORITHMS: dict[str, tuple[Any, dict[str, Any]]] = {
    "ppo": (PPO, _ON_POLICY),
    "a2c": (A2C, {**_ON_POLICY, "use_rms_prop": False, "normalize_advantage": True}),
    "dqn": (DQN, {"policy": "MlpPolicy"}),
}
_OPTIMIZERS: dict[str, dict[str, Any]] = {
    "adam": {"optimizer_kwargs": {"eps": 1e-5, "fused": True}},
    "soap": {"optimizer_class": Soap},
}
_BUFFER_ARRAYS = ("observations", "next_observations", "actions", "rewards", "dones")
_BYTES_PER_STEP = 200
_QUIET_SHARE = 0.98
_DQN_WARM_UP = 0.005  # of the steps, spent on filling the replay buffer before the first update
_one_run_at_a_time = threading.RLock()


@dataclass
class _FallingRate:
    """Stable-Baselines3 counts a rollout as spent before it learns from it; `head_start` gives that back."""

    initial: float
    head_start: float

    def __call__(self, remaining: float) -> float:
        return self.initial * min(max(remaining + self.head_start, 0.0), 1.0)


class _BetweenUpdates(BaseCallback):
    def __init__(self, function: Callable[[], None]) -> None:
        super().__init__()
        self._function, self.is_in_rollout = function, False

    def _on_rollout_start(self) -> None:
        self._function()
        self.is_in_rollout = True

    def _on_rollout_end(self) -> None:
        self.is_in_rollout = False

    def _on_step(self) -> bool:
        return True


@contextmanager
def lean_torch() -> Iterator[None]:
    """One thread: these networks gain little from more, and a seed then gives the same agent on any number of cores.

    Torch's checks of every distribution are off too, as they take a twentieth of the time. Both settings are global, as
    are the generators that Stable-Baselines3 seeds, so runs on several threads take turns.
    """
    distribution = torch.distributions.Distribution
    with _one_run_at_a_time:
        threads, validating = torch.get_num_threads(), distribution._validate_args
        torch.set_num_threads(1)
        distribution.set_default_validate_args(False)
        try:
            yield
        finally:
            torch.set_num_threads(threads)
            distribution.set_default_validate_args(validating)


def _check_memory(run: Run) -> None:
    kept = max(run.rollout_size, run.settings.get("buffer_size", 0))
    needed, available = kept * _BYTES_PER_STEP, available_bytes()
    if needed > available:
        raise InputError(
            f"Keeping {kept:,} steps for {run.algo} needs about {needed / 1e9:,.1f} GB, but {available / 1e9:,.1f} GB "
            "is free. Lower n_envs, n_steps or buffer_size."
        )


def _replay_keywords(run: Run) -> dict[str, Any]:
    # No episode is ever cut short, so the buffer need not search each `info` for that.
    buffer = {"reward_scale": run.settings.get("reward_scale", 1.0), "handle_timeout_termination": False}
    several = {"n_steps": run.settings["n_steps"], "gamma": 1.0} if run.settings["n_steps"] > 1 else {}
    return {
        "learning_starts": int(_DQN_WARM_UP * run.steps),
        "n_steps": 1,  # Stable-Baselines3 leaves it to a buffer that is not its own
        "replay_buffer_class": ScaledNStepReplayBuffer if several else ScaledReplayBuffer,
        "replay_buffer_kwargs": buffer | several,
    }


def _new_env(run: Run) -> Any:
    """None for an agent of `LOBReplay-v1` that was loaded without its data."""
    if run.own_space and run.data and not run.data.replayer:
        return None
    env = LOBTacticVecEnv(run.new_batch(), None)
    return SummarisedEnv(env, run.config.market.max_queue) if run.algo == "ppo_summary" else env


def model_keywords(run: Run) -> dict[str, Any]:
    """All that the algorithm's class is called with."""
    _check_memory(run)
    settings = run.settings
    network = {"net_arch": list(settings["net_arch"]), "activation_fn": torch.nn.ReLU}
    optimizer = _OPTIMIZERS[settings.get("optimizer", "adam")]
    if decay := settings.get("weight_decay"):
        keywords = optimizer.get("optimizer_kwargs", {}) | {"weight_decay": decay}
        optimizer = {"optimizer_class": torch.optim.AdamW} | optimizer | {"optimizer_kwargs": keywords}
    return {
        "env": _new_env(run),
        "gamma": 1.0,
        "learning_rate": _FallingRate(settings["learning_rate"], run.rollout_size / run.steps),
        "policy_kwargs": network | optimizer,
        "device": "cpu",
        **{key: value for key, value in settings.items() if key not in _OUR_KEYS},
        **_ALGORITHMS[method_of(run.algo)][1],
        **(_replay_keywords(run) if method_of(run.algo) == "dqn" else {}),
    }


def _new_network(run: Run) -> Any:
    network = _ALGORITHMS[method_of(run.algo)][0](**model_keywords(run), seed=run.seed, _init_setup_model=False)
    if network.env is None:
        network.observation_space, network.action_space = run.own_space, spaces.Discrete(3)
        network.n_envs = run.settings["n_envs"]
    network._setup_model()
    return network


class DeepLearner:
    def __init__(self, run: Run) -> None:
        with lean_torch():
            self.run, self._network = run, (network := _new_network(run))
            self._torch_draws = torch.Generator().set_state(torch.get_rng_state())
        self._numpy_bits = np.random.MT19937()
        self._numpy_draws = np.random.RandomState(self._numpy_bits)
        self._numpy_draws.seed(run.seed)
        network.set_logger(Logger(None, []))  # or it would make a log folder on every run
        self.model = SummaryAgent(network, run.config.market.max_queue) if run.algo == "ppo_summary" else network

    @property
    def _is_dqn(self) -> bool:
        return isinstance(self._network, DQN)

    @property
    def _env(self) -> LOBTacticVecEnv:
        return self._network.env.unwrapped

    @contextmanager
    def _own_draws(self) -> Iterator[None]:
        """Train on this run's generators, from which no other thread draws. DQN can only use NumPy's global one."""
        if self._is_dqn:
            np.random.set_bit_generator(self._numpy_bits)  # type: ignore[attr-defined]
            yield
            return
        policy, buffer = self._network.policy, self._network.rollout_buffer
        policy.generator, buffer.generator = self._torch_draws, self._numpy_draws
        try:
            yield
        finally:
            policy.generator = buffer.generator = None

    def learn(self, between_updates: Callable[[], None], callback: Any) -> bool:
        model, settings = self._network, self.run.settings

        def anneal_and_report() -> None:
            self._check_finite()
            if "final_ent_coef" in settings:
                spent = model.num_timesteps / self.run.steps
                model.ent_coef = settings["ent_coef"] ** max(1 - spent, 0) * settings["final_ent_coef"] ** spent
            # Only callbacks read the episodes' reports, and whoever looks into `ep_info_buffer` afterwards.
            self._env.quiet = not theirs and model.num_timesteps + self.run.rollout_size < _QUIET_SHARE * self.run.steps
            between_updates()

        theirs = [] if callback is None else callback if isinstance(callback, list) else [callback]
        ours = _BetweenUpdates(anneal_and_report)
        with lean_torch(), self._own_draws():
            model.learn(
                self.run.steps - model.num_timesteps,
                [ours, *map(model._init_callback, theirs)],
                log_interval=1 if theirs else None,
                reset_num_timesteps=False,
            )
        self._env.quiet = False
        self._check_finite()
        return not ours.is_in_rollout

    def _check_finite(self) -> None:
        """Clipping by the joint norm spreads a bad gradient to every weight, so one layer tells."""
        if not next(self._network.policy.parameters()).isfinite().all():
            raise InputError(
                f"{self.run.algo} diverged: after {self.model.num_timesteps:,} steps its weights are not finite. "
                "Lower learning_rate, or task.aversion if the utility makes rewards huge."
            )

    def progress(self) -> Arrays:
        """Beyond the weights, what training needs to go on as if it had never stopped."""
        model, batch, bits = self._network, self._env.batch, self._numpy_bits.state["state"]
        arrays = {
            "numpy_keys": np.array(bits["key"]),
            "numpy_position": np.array(bits["pos"]),
            "torch_generator": self._torch_draws.get_state().numpy(),
            "episodes": batch.episodes.copy(),
            "episode_starts": model._last_episode_starts,
            "observations": model._last_obs,  # on a track they hold more than the episodes do
        }
        if isinstance(batch, FamilyBatch):
            arrays["markets"] = batch.markets
        for index, state in model.policy.optimizer.state_dict()["state"].items():
            arrays |= {f"optimizer/{index}/{name}": tensor.numpy() for name, tensor in state.items()}
        if self._is_dqn:
            buffer = model.replay_buffer
            arrays |= {f"buffer/{name}": getattr(buffer, name)[: buffer.size()] for name in _BUFFER_ARRAYS}
            arrays["buffer/position"] = np.array([buffer.pos, buffer.full, model._n_calls])
            arrays["exploration"] = np.array(json.dumps(model.action_space.np_random.bit_generator.state))
        return arrays

    def resume(self, arrays: Mapping[str, NDArray[Any]]) -> None:
        model, optimizer, batch = self._network, self._network.policy.optimizer, self._env.batch
        self._numpy_draws.set_state(("MT19937", arrays["numpy_keys"], int(arrays["numpy_position"]), 0, 0.0))
        self._torch_draws.set_state(torch.tensor(arrays["torch_generator"]))
        if isinstance(batch, FamilyBatch):
            batch.restore_markets(arrays["markets"])
        restored = batch.restore(arrays["episodes"])
        model._last_obs = arrays.get("observations", restored).reshape(batch.size, *model.observation_space.shape)
        if isinstance(model.env, SummarisedEnv):
            model.env.latest = model._last_obs
        model._last_episode_starts = arrays["episode_starts"].reshape(self._env.num_envs)
        state: dict[int, dict[str, torch.Tensor]] = {}
        for key, array in arrays.items():
            if key.startswith("optimizer/"):
                _, index, name = key.split("/")
                state.setdefault(int(index), {})[name] = torch.tensor(array)
        optimizer.load_state_dict({**optimizer.state_dict(), "state": state})
        if "buffer/position" in arrays:
            buffer = model.replay_buffer
            position, is_full, model._n_calls = arrays["buffer/position"].tolist()
            buffer.pos, buffer.full = position % buffer.buffer_size, bool(is_full)
            for name in _BUFFER_ARRAYS:
                getattr(buffer, name)[: buffer.size()] = arrays[f"buffer/{name}"]
            model.action_space.np_random.bit_generator.state = json.loads(arrays["exploration"].item())
        elif self._is_dqn:
            model.learning_starts += model.num_timesteps  # version 0.1 kept no buffer, so it fills again first

    @staticmethod
    def weights_of(model: Any) -> Arrays:
        network = model.network if isinstance(model, SummaryAgent) else model
        return {name: tensor.cpu().numpy() for name, tensor in network.policy.state_dict().items()}

    def set_weights(self, weights: Mapping[str, NDArray[Any]], steps_done: int) -> None:
        model = self._network
        model.policy.load_state_dict({name: torch.tensor(array) for name, array in weights.items()})
        model.num_timesteps = steps_done
        if self._is_dqn:
            model.exploration_rate = model.exploration_schedule(max(0.0, 1 - steps_done / self.run.steps))
