"""The market and its rules, configs, and the Gymnasium environments. Importing this registers the env ids.

- `load_config`, `save_config`, `presets`, `Config`: describe a market and a task.
- `decode`: an observation in lots and seconds.
- `analyse_market`: the book with no agent.
- `InputError`, `ModelWarning`: what bad input raises, and what a doubtful fit or result warns with.
"""

import gymnasium

from lobenv._config import Config
from lobenv._errors import InputError, ModelWarning
from lobenv._loading import load_config, presets, save_config
from lobenv._observation import decode
from lobenv._theory import analyse_market

__all__ = ["Config", "InputError", "ModelWarning", "analyse_market", "decode", "load_config", "presets", "save_config"]

# The env checks the order of calls and every action itself, so Gymnasium's wrappers would only add time.
gymnasium.register(
    "LOBTactic-v0",
    entry_point="lobenv._env:LOBTacticEnv",
    vector_entry_point="lobenv._vector:LOBTacticVectorEnv",
    order_enforce=False,
    disable_env_checker=True,
)
gymnasium.register(
    "LOBReplay-v0", entry_point="lobenv.data._replay_env:LOBReplayEnv", order_enforce=False, disable_env_checker=True
)
