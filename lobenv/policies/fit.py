"""Whether a policy reads a config's observations as it did in training."""

from typing import Any

from lobenv.config.schema import Config
from lobenv.support.errors import InputError


def observation_scales(config: Config) -> dict[str, Any]:
    """All that the meaning of an observation depends on."""
    task = config.task
    return {
        "market.max_queue": config.market.max_queue,
        "task.quantity": task.quantity,
        "task.horizon": task.horizon,
        "task.interval": task.interval,
        "the gain so far in its observations": task.tracks_gain,
    }


def check_fit(model: Any, config: Config, name: object) -> None:
    """Refuse one of our agents on a config whose observations it would misread."""
    trained = getattr(model, "training_record", {}).get("observation_scales", {})
    for key, value in observation_scales(config).items():
        if trained.get(key, value) != value:
            raise InputError(
                f"The agent {name} was trained with {key} = {trained[key]}, and this config has {value}, so it would "
                "misread the observations. Use the config that it was trained on, or train another agent."
            )
