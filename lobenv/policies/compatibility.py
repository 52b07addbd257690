"""Whether a policy reads a config's observations as it did in training."""

from numbers import Real
from typing import Any, NamedTuple

import numpy as np
from gymnasium import spaces
from numpy.typing import NDArray

from lobenv.config.schema import Config
from lobenv.model.observation import GAIN, decode, encode_books, observation_scales, observation_space
from lobenv.model.outcomes import make_books
from lobenv.policies.calling import keywords_of, owner_of
from lobenv.policies.wrappers import HOW_TO_WRAP, Layer, Wrappers, changing_wrappers, read_wrappers
from lobenv.support.errors import InputError


class Wrapped(NamedTuple):
    """An env inside a user's own wrappers. The outer one is Gymnasium's, or a Stable-Baselines3 `VecEnv` of one env."""

    outer: Any
    inner: Any


#: What a policy is to play: the env of a config, any other env by its observation space, or a wrapped one.
Shown = Config | spaces.Space[Any] | Wrapped


def check_fit(policy: Any, shown: Shown, name: object = None) -> tuple[list[Layer], list[str]]:
    """Refuse a policy that would misread this config's observations, as far as it shows how it was made.

    Gives what to do to observations before the policy sees them, and any reasons to doubt its score.
    """
    policy, who = owner_of(policy), "The policy" if name is None else f"The policy {name}"
    wrappers = read_wrappers(policy, who, vector_only=isinstance(shown, Wrapped))
    inside = shown.inner.observation_space if isinstance(shown, Wrapped) else shown
    space = observation_space(inside) if isinstance(inside, Config) else inside
    _check_scales(policy, space, who)
    if "action_masks" in keywords_of(getattr(policy, "predict", None)):
        raise InputError(
            f"{who} takes action masks, and without those of its training it would play actions that it never "
            "learned about. Pass a function that makes them from the observations, such as "
            "lambda obs: model.predict(obs, action_masks=masks(obs), deterministic=True)[0]."
        )
    if isinstance(shown, Wrapped):
        if hasattr(shown.outer, "step_async"):  # the user has put the vector wrappers on again too
            wrappers = Wrappers(single=wrappers.single)
        to_warn_of = _check_wrapped(policy, shown, wrappers, who)
    else:
        _check_spaces(policy, space, wrappers, who)
        to_warn_of = _check_traces(policy, shown, wrappers, who)
    if any(getattr(statistics, "count", 1) < 1 for statistics in wrappers.statistics) and policy.num_timesteps:
        raise InputError(
            f"{who} has an env whose normalising wrapper is new, and lacks the statistics of training. Attach the "
            "saved ones, as in model.set_env(VecNormalize.load(...))."
        )
    if wrappers.unknown:
        to_warn_of.append(
            f"{who} was trained behind the wrapper {' and '.join(wrappers.unknown)}, and is scored without it. If "
            f"that changes observations or actions, pass {HOW_TO_WRAP}."
        )
    if isinstance(discount := getattr(policy, "gamma", 1), Real) and discount != 1:
        to_warn_of.append(
            f"{who} was trained with the discount gamma = {discount}, and is scored with none, so part of its regret "
            "may come from solving another problem. Train with gamma=1.0."
        )
    return wrappers.layers, to_warn_of


def known_scales(policy: Any, who: str = "The policy") -> dict[str, Any]:
    """The `scales` of the observations that a policy was made for, as far as it shows them."""
    policy = owner_of(policy)
    made_for = getattr(policy, "config", None)
    if isinstance(made_for, Config):
        # A solution or a Q-table decodes what it is given, and decoding does not depend on the interval.
        return {key: value for key, value in observation_scales(made_for).items() if key != "task.interval"}
    of_env = getattr(read_wrappers(policy, who, vector_only=True).space, "scales", {})
    if of_env and getattr(policy, "_last_obs", None) is not None:  # it last learned in this env
        return of_env
    recorded = getattr(policy, "training_record", {}).get("observation_scales")
    return recorded or getattr(getattr(policy, "observation_space", None), "scales", of_env)


def _check_scales(policy: Any, space: spaces.Space[Any], who: str) -> None:
    known, scales = known_scales(policy, who), getattr(space, "scales", {})
    made_for, given = (each.get("observations", "the whole state") for each in (known, scales))
    if known and scales and made_for != given:
        raise InputError(
            f"{who} was made to observe {made_for}, and this env shows {given}. Train it on this env, or give "
            "agents.compare or agents.estimate_regret the env or the track that it was made for."
        )
    if known and scales:  # only a clip under the quantity is listed
        known, scales = {"task.clip": None} | known, {"task.clip": None} | scales
    for key, value in scales.items():
        if known.get(key, value) != value:
            raise InputError(
                f"{who} was solved or trained with {key} = {known[key]}, and this config has {value}, so it would "
                "misread the observations. Use the config that it was made for, or solve or train again."
            )


def _check_spaces(policy: Any, space: spaces.Space[Any], wrappers: Wrappers, who: str) -> None:
    actions, observations = getattr(policy, "action_space", None), getattr(policy, "observation_space", None)
    if isinstance(actions, spaces.Space) and not (isinstance(actions, spaces.Discrete) and actions.n == 3):
        raise InputError(
            f"{who} chooses from {actions}, and the env's actions are 0 (cancel), 1 (limit) and 2 (market). If it was "
            f"trained behind an action wrapper, pass {HOW_TO_WRAP}."
        )
    if isinstance(observations, spaces.Space) and observations.shape != space.shape and not wrappers.layers:
        raise InputError(
            f"{who} takes observations of shape {observations.shape}, and this env's have shape {space.shape}. Use "
            "the config that it was trained on. If a wrapper stacked or changed them, attach an env behind that "
            f"wrapper, as in PPO.load(path, env=env), or pass {HOW_TO_WRAP}."
        )


def _check_traces(policy: Any, shown: Config | spaces.Space[Any], wrappers: Wrappers, who: str) -> list[str]:
    """Look for wrappers that are out of sight. A Stable-Baselines3 model keeps its last observations, even on disk."""
    fix = (
        f"After loading a model, attach its statistics with model.set_env(VecNormalize.load(...)); or pass "
        f"{HOW_TO_WRAP}."
    )
    last, space = getattr(policy, "_last_obs", None), getattr(policy, "observation_space", None)
    if isinstance(last, np.ndarray) and not wrappers.layers:
        if _could_come_from(shown, last) if isinstance(shown, Config) else all(row in shown for row in last):
            return []
        raise InputError(
            f"{who} last learned from observations that this config's env never gives. It was trained on another "
            f"config, or behind a wrapper such as {' or '.join(wrappers.unknown) or 'VecNormalize'}. {fix}"
        )
    if _lost_its_normalizer(policy):
        return [f"{who} was trained behind VecNormalize, and is scored on observations as the env gives them. {fix}"]
    of_env = observation_space(shown) if isinstance(shown, Config) else shown
    if isinstance(space, spaces.Box) and space != of_env and not wrappers.layers:
        return [f"{who} takes observations from {space}, not the env's, so a wrapper may have changed them. {fix}"]
    return []


def _lost_its_normalizer(policy: Any) -> bool:
    # An off-policy model sets this attribute whatever its env.
    was_normalized = getattr(policy, "_last_original_obs", None) is not None and not hasattr(policy, "replay_buffer")
    return was_normalized and policy.get_vec_normalize_env() is None


def _check_wrapped(policy: Any, shown: Wrapped, wrappers: Wrappers, who: str) -> list[str]:
    """Set the user's wrappers beside those of training, as far as the policy shows them."""
    outer, to_warn_of = shown.outer, []
    actions, observations = getattr(policy, "action_space", None), getattr(policy, "observation_space", None)
    fix = "Let wrapper put on the wrappers of training, each once."
    if isinstance(actions, spaces.Space) and actions != outer.action_space:
        raise InputError(f"{who} chooses from {actions}, and wrapper(env) takes {outer.action_space}. {fix}")
    given = outer.observation_space
    if isinstance(observations, spaces.Space) and observations.shape != given.shape and not wrappers.layers:
        raise InputError(f"{who} takes observations from {observations}, and wrapper(env) gives {given}. {fix}")
    is_vector = hasattr(outer, "step_async")
    single = outer.unwrapped.envs[0] if is_vector else outer
    if wrappers.single is not None:
        if (then := changing_wrappers(wrappers.single)) != (now := changing_wrappers(single)):
            to_warn_of.append(f"{who} was trained behind the wrappers {then}, and is scored behind {now}. {fix}")
        trained = getattr(wrappers.single.unwrapped, "config", shown.inner.config)
        if (reward := trained.task.reward) != shown.inner.config.task.reward:
            to_warn_of.append(
                f"{who} was trained with {reward} rewards, and its wrapper is now paid others. If it shows them to "
                f"the policy, give the env of training as the config, or pass reward={reward!r}."
            )
    if not is_vector and _lost_its_normalizer(policy):
        to_warn_of.append(
            f"{who} was trained behind VecNormalize, and is scored without it. Attach its statistics with "
            "model.set_env(VecNormalize.load(...))."
        )
    if _still_normalizes(outer) or _still_normalizes(single):
        to_warn_of.append(
            f"{who} is scored behind a normalising wrapper whose statistics are still changing. In wrapper, give it "
            "the obs_rms of training, and set its update_running_mean, or for VecNormalize its training, to False."
        )
    return to_warn_of


def _still_normalizes(env: Any) -> bool:
    while env is not None:
        own = vars(env)
        if own.get("obs_rms") is not None and own.get("_update_running_mean", own.get("training")):
            return True
        env = own.get("env", own.get("venv"))
    return False


def _could_come_from(config: Config, observations: NDArray[Any]) -> bool:
    """The entries of an observation overlap, so a changed one no longer encodes the state that it decodes to."""
    if not np.isfinite(observations).all():
        return False
    state = decode(config, observations)
    books = make_books(state.ahead, state.resting, state.behind, np.maximum(state.opposite, 1), state.left)
    return np.allclose(encode_books(config, books, state.time_left)[:, :GAIN], observations[:, :GAIN], atol=1e-3)
