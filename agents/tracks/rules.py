"""The rules of the scoreboard that code can check, and what a result records about an entry."""

import reprlib
import warnings
from collections import Counter
from typing import Any

import numpy as np
from numpy.typing import NDArray

import exact
from lobenv.policies.calling import Observations, Probabilities, owner_of
from lobenv.policies.memory import Indices
from lobenv.policies.view import Player, Policy
from lobenv.simulator.family import SPLITS, log_scales
from lobenv.support.checks import whole_number
from lobenv.support.errors import InputError, ModelWarning

#: What a method knows beforehand: nothing, the model's form, or the market itself.
DIVISIONS = ("nothing", "form", "market")
#: The validation scores that the tuning of one entry may ask for.
VALIDATION_BUDGET = 30

# Under this share, a changed answer may be a rare draw of the policy's own.
_LEAST_CHANGED_SHARE = 0.01
_scores_given: Counter[tuple[str, int | None, str]] = Counter()


def steps_of(policy: Policy) -> int | None:
    """The env steps that a policy says it learned from, by Stable-Baselines3's name for them."""
    steps = getattr(owner_of(policy), "num_timesteps", 0 if isinstance(owner_of(policy), exact.Solution) else None)
    is_whole_float = isinstance(steps, float) and steps.is_integer()
    return None if steps is None else whole_number("num_timesteps", int(steps) if is_whole_float else steps, 0)


def division_of(policy: Policy, track: str) -> str | None:
    """What the policy's `knows` states. It need not be stated for a solution, or for what `train` made on the track."""
    policy = owner_of(policy)
    if (knows := getattr(policy, "knows", None)) is not None:
        if not isinstance(knows, str) or knows not in DIVISIONS:
            raise InputError(
                f"The policy has knows = {reprlib.repr(knows)}. Use 'nothing', 'form' (of the model) or 'market'."
            )
        return knows
    if isinstance(policy, exact.Solution):
        return "market"
    record = getattr(policy, "training_record", {})
    return division_of_learner(record["algo"]) if record.get("track") == track else None


def division_of_learner(algo: str) -> str:
    """Of one of ours. `ppo_summary` is shown guesses that come from the rules of the queue."""
    return "form" if algo in ("model_based", "ppo_summary") else "nothing"


def trained_on_held_out_markets(policy: Policy) -> bool:
    """A Stable-Baselines3 model keeps its last observations, even on disk, and their last entries name the market."""
    policy = owner_of(policy)
    held_out = log_scales(range(SPLITS["validation"].start, SPLITS["test"].stop))
    for last in (getattr(policy, name, None) for name in ("_last_obs", "_last_original_obs")):
        if isinstance(last, np.ndarray) and last.ndim > 1 and last.shape[-1] > held_out.shape[1]:
            scales = last[..., None, -held_out.shape[1] :]
            if np.isclose(scales, held_out, rtol=0, atol=1e-6).all(axis=-1).any():
                return True
    return False


def count_score(track: str, budget: int | None, split: str) -> None:
    """Warn once when this process has asked for more scores than one entry may."""
    _scores_given[track, budget, split] += 1
    if _scores_given[track, budget, split] == VALIDATION_BUDGET + 1:
        rule = (
            f"The budget for tuning one entry of the scoreboard is {VALIDATION_BUDGET} validation scores."
            if split == "validation"
            else "An entry of the scoreboard gets five, one for each seed. Choose settings with validation=True."
        )
        message = f"This process has asked for over {VALIDATION_BUDGET} {split} scores on {track}. {rule}"
        warnings.warn(message, ModelWarning, stacklevel=3)


class WatchedPlayer(Player):
    """Keeps the policy's first answers, to tell afterwards whether it learned while it was scored."""

    _opening: tuple[Observations, Indices, Probabilities] | None = None

    def probabilities(self, observations: Observations, running: Indices) -> Probabilities:
        answers = super().probabilities(observations, running)
        self._opening = self._opening or (observations.copy(), running, answers)
        return answers

    def has_changed(self) -> bool:
        """Whether it now gives other answers at the start of the same episodes, and gives them twice alike."""
        if self._opening is None:
            return False
        observations, running, first = self._opening

        def differences(answers: Probabilities) -> tuple[Probabilities, NDArray[Any]]:
            self.restart(keep_rows=True)
            again = self.probabilities(observations, running)
            return again, np.abs(again - answers).max(axis=1) > 1e-3

        second, changed = differences(first)
        return changed.mean() > _LEAST_CHANGED_SHARE and not differences(second)[1].any()
