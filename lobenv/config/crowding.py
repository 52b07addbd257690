"""A warning of an order so large that the model's cap on a queue works in its favour."""

import warnings

from lobenv.config.schema import Config
from lobenv.support.errors import ModelWarning


def warn_of_crowding(config: Config) -> None:
    """Call this wherever the model is played or solved. Recorded data has no cap, so a replay has no need of it."""
    lots, cap = config.task.largest_order, config.market.max_queue
    if config.task.footprint and lots > max(cap // 2, 1):
        warnings.warn(
            f"A resting order of {lots} lots takes up over half of max_queue = {cap}. Other traders cannot join a full "
            "queue, so the agent can shut them out and then withdraw to move the price. That gain is an artefact of "
            f"the model. Set task.clip to {max(cap // 2, 1)} or less, to work the order in parts, or raise "
            "market.max_queue.",
            ModelWarning,
            stacklevel=1,  # one place, so that Python shows it once however many envs and solves follow
        )
