"""Whether a policy reads a config's observations as it did in training."""

from numbers import Real
from typing import Any

import numpy as np
from gymnasium import spaces
from numpy.typing import NDArray

from lobenv.config.schema import Config
from lobenv.model.observation import GAIN, decode, encode_books, observation_scales, observation_space
from lobenv.model.outcomes import make_books
from lobenv.policies.calling import keywords_of, owner_of
from lobenv.policies.wrappers import HOW_TO_WRAP, Layer, Wrappers, read_wrappers
from lobenv.support.errors import InputError


def check_fit(policy: Any, shown: Config | spaces.Space[Any], name: object = None) -> tuple[list[Layer], list[str]]:
    """Refuse a policy that would misread this config's observations, as far as it shows how it was made.

    Gives what to do to observations before the policy sees them, and any reasons to doubt its score.
    """
    policy, who = owner_of(policy), "The policy" if name is None else f"The policy {name}"
    wrappers = read_wrappers(policy, who)
    space = observation_space(shown) if isinstance(shown, Config) else shown
    _check_scales(policy, space, who)
    if "action_masks" in keywords_of(getattr(policy, "predict", None)):
        raise InputError(
            f"{who} takes action masks, and without those of its training it would play actions that it never "
            "learned about. Pass a function that makes them from the observations, such as "
            "lambda obs: model.predict(obs, action_masks=masks(obs), deterministic=True)[0]."
        )
    _check_spaces(policy, space, wrappers, who)
    doubts = _check_traces(policy, shown, wrappers, who)
    if any(getattr(statistics, "count", 1) < 1 for statistics in wrappers.statistics) and policy.num_timesteps:
        raise InputError(
            f"{who} has an env whose normalising wrapper is new, and lacks the statistics of training. Attach the "
            "saved ones, as in model.set_env(VecNormalize.load(...))."
        )
    if wrappers.unknown:
        doubts.append(
            f"{who} was trained behind the wrapper {' and '.join(wrappers.unknown)}, and is scored without it. If "
            f"that changes observations or actions, pass {HOW_TO_WRAP}."
        )
    if isinstance(discount := getattr(policy, "gamma", 1), Real) and discount != 1:
        doubts.append(
            f"{who} was trained with the discount gamma = {discount}, and is scored with none, so part of its regret "
            "may come from solving another problem. Train with gamma=1.0."
        )
    return wrappers.layers, doubts


def known_scales(policy: Any, who: str = "The policy") -> dict[str, Any]:
    """The `scales` of the observations that a policy was made for, as far as it shows them."""
    policy = owner_of(policy)
    made_for = getattr(policy, "config", None)
    if isinstance(made_for, Config):
        # A solution or a Q-table decodes what it is given, and decoding does not depend on the interval.
        return {key: value for key, value in observation_scales(made_for).items() if key != "task.interval"}
    of_env = getattr(read_wrappers(policy, who).space, "scales", {})
    if of_env and getattr(policy, "_last_obs", None) is not None:  # it last learned in this env
        return of_env
    recorded = getattr(policy, "training_record", {}).get("observation_scales")
    return recorded or getattr(getattr(policy, "observation_space", None), "scales", of_env)


def _check_scales(policy: Any, space: spaces.Space[Any], who: str) -> None:
    known, scales = known_scales(policy, who), getattr(space, "scales", {})
    made_for, given = (each.get("observations", "the whole state") for each in (known, scales))
    if known and scales and made_for != given:
        raise InputError(f"{who} was made to observe {made_for}, and this env shows {given}. Train it on this env.")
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
            "trained behind an action wrapper, pass a function that gives the env's actions."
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
    # An off-policy model sets this attribute whatever its env.
    was_normalized = getattr(policy, "_last_original_obs", None) is not None and not hasattr(policy, "replay_buffer")
    if was_normalized and policy.get_vec_normalize_env() is None:
        return [f"{who} was trained behind VecNormalize, and is scored on observations as the env gives them. {fix}"]
    of_env = observation_space(shown) if isinstance(shown, Config) else shown
    if isinstance(space, spaces.Box) and space != of_env and not wrappers.layers:
        return [f"{who} takes observations from {space}, not the env's, so a wrapper may have changed them. {fix}"]
    return []


def _could_come_from(config: Config, observations: NDArray[Any]) -> bool:
    """The entries of an observation overlap, so a changed one no longer encodes the state that it decodes to."""
    if not np.isfinite(observations).all():
        return False
    state = decode(config, observations)
    books = make_books(state.ahead, state.resting, state.behind, np.maximum(state.opposite, 1), state.left)
    return np.allclose(encode_books(config, books, state.time_left)[:, :GAIN], observations[:, :GAIN], atol=1e-3)
