"""Baselines, learners, and their comparison with the exact optimum.

- `baselines`: `join`, `cross`, `wait` and `random`; with a clip, `twap` and `twap_join` too.
- `make_vec_env`: the compiled batch as a Stable-Baselines3 `VecEnv`.
- `train`, `save_agent`, `load_agent`: PPO, A2C, DQN and tabular Q-learning, with tuned settings.
- `tuned_keywords`: those settings as keywords for your own Stable-Baselines3 model.
- `RegretCallback`: exact learning curves for your own Stable-Baselines3 model.
- `compare`, `Comparison`: policies beside the optimum and the baselines.
- `simulate`: a policy's value by Monte Carlo.
- `estimate_regret`, `RegretEstimate`: the regret of any policy, sampled with almost no noise.
- `track`, `Track`: the three frozen tracks, each with a budget and one score.
- `replay`, `Replay`: policies over recorded data, beside the model's predictions.
- `sweep`: many training runs, over configs, algorithms, settings and seeds.
- `tune`, `Tactic`: a tactic chosen on recorded data, with a forecast.
- `Trader`: that tactic on a live feed, as orders.
- `OrderManager`, `VenueRules`: those orders as requests to a venue that may delay, refuse and fill in parts.
- `write_dataset`: a policy's episodes as a Minari dataset, with its exact value.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from agents.backtest.replay import replay
from agents.backtest.results import Replay
from agents.comparison.compare import Comparison, compare
from agents.comparison.sampled_regret import RegretEstimate, estimate_regret
from agents.evaluation.baselines import baselines
from agents.evaluation.simulation import simulate
from agents.learners.keywords import tuned_keywords
from agents.learners.storage import load_agent, save_agent
from agents.learners.training import train
from agents.offline.datasets import write_dataset
from agents.tracks.tracks import Track, track
from agents.trading.order_manager import OrderManager
from agents.trading.tactic import Tactic
from agents.trading.trader import Trader
from agents.trading.venue import VenueRules
from agents.tuning.tune import tune
from lobenv.support.version import __version__ as __version__

if TYPE_CHECKING:
    from agents.comparison.callback import RegretCallback
    from agents.learners.vec_env import make_vec_env
    from agents.sweeps.running import sweep

__all__ = [
    "Comparison",
    "OrderManager",
    "RegretCallback",
    "RegretEstimate",
    "Replay",
    "Tactic",
    "Track",
    "Trader",
    "VenueRules",
    "baselines",
    "compare",
    "estimate_regret",
    "load_agent",
    "make_vec_env",
    "replay",
    "save_agent",
    "simulate",
    "sweep",
    "track",
    "train",
    "tune",
    "tuned_keywords",
    "write_dataset",
]

# These load torch or joblib, which is slow, so they are imported when they are first used.
_LATE = {
    "RegretCallback": "agents.comparison.callback",
    "make_vec_env": "agents.learners.vec_env",
    "sweep": "agents.sweeps.running",
}


def __getattr__(name: str) -> Any:
    if name not in _LATE:
        raise AttributeError(f"module 'agents' has no attribute {name!r}")
    return getattr(import_module(_LATE[name]), name)
