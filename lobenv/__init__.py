"""The market and its rules, configs, and the Gymnasium environments. Importing this registers the env ids.

- `load_config`, `save_config`, `presets`, `Config`: describe a market and a task.
- `decode`: an observation in lots and seconds.
- `analyse_market`: the book with no agent.
- `InputError`, `ModelWarning`: what bad input raises, and what a doubtful fit or result warns with.
"""

import gymnasium

from lobenv.config.loading import load_config, presets, save_config
from lobenv.config.schema import Config
from lobenv.model.observation import decode
from lobenv.model.theory import analyse_market
from lobenv.support.errors import InputError, ModelWarning

__all__ = ["Config", "InputError", "ModelWarning", "analyse_market", "decode", "load_config", "presets", "save_config"]

# The env checks the order of calls and every action itself, so Gymnasium's wrappers would only add time.
gymnasium.register(
    "LOBTactic-v0",
    entry_point="lobenv.envs.single:LOBTacticEnv",
    vector_entry_point="lobenv.envs.vector:LOBTacticVectorEnv",
    order_enforce=False,
    disable_env_checker=True,
)
gymnasium.register(
    "LOBReplay-v0", entry_point="lobenv.data.replay.env:LOBReplayEnv", order_enforce=False, disable_env_checker=True
)
