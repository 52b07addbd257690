"""Agents on disk. A folder holds `agent.npz`, or `checkpoint.npz` while training is under way."""

from __future__ import annotations

import warnings
import zipfile
from collections import Counter
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

from agents.learners.settings import Run, stored_run
from agents.tracks.tracks import Track, track_or_config
from agents.trading.storage import AGENT_FILE, AGENT_VERSION, holds_tactic, load_tactic
from agents.trading.tactic import TACTIC_FILE, Tactic
from lobenv.config.loading import ConfigLike, config_from_stored
from lobenv.config.schema import Config
from lobenv.policies.view import check_fit
from lobenv.support.archive import load_archive, reporting_damage, save_archive
from lobenv.support.errors import InputError, ModelWarning
from lobenv.support.files import PathLike, warn_of_old_report

CHECKPOINT_FILE = "checkpoint.npz"
_CURVE_KEYS = ("steps", "regret", "gap_closed", "sampled_regret", "sampled_gap_closed")
Arrays = Mapping[str, NDArray[Any]]


class Learner(Protocol):
    """An algorithm, made from a `Run`. Its `model` is a policy with `num_timesteps`.

    `learn` tells whether it got to the end, which it does unless a callback stops it. What `progress` gives
    between two updates serves `resume` even if part of the next rollout has been played since.
    """

    run: Run
    model: Any

    def __init__(self, run: Run) -> None: ...
    def learn(self, between_updates: Callable[[], None], callback: Any) -> bool: ...
    def progress(self) -> Arrays: ...
    def resume(self, arrays: Arrays) -> None: ...
    @staticmethod
    def weights_of(model: Any) -> Arrays: ...
    def set_weights(self, weights: Arrays, steps_done: int) -> None: ...


def learner_class(algo: str) -> type[Learner]:
    """Imported late, so that torch loads only for those who need it."""
    if algo == "q_learning":
        from agents.learners.tabular import TabularLearner

        return TabularLearner
    if algo == "model_based":
        from agents.learners.model_based import ModelBasedLearner

        return ModelBasedLearner
    from agents.learners.deep import DeepLearner

    return DeepLearner


def new_record(learner: Learner) -> dict[str, Any]:
    """What a trained model carries as `training_record`: plain data, which survives Stable-Baselines3's own `save`."""
    return {**learner.run.to_dict(), "curve": [], "observation_scales": learner.model.observation_space.scales}


def write_model(path: Path, model: Any, progress: Arrays, **header: Any) -> None:
    record = {key: value for key, value in model.training_record.items() if key != "observation_scales"}
    weights = learner_class(record["algo"]).weights_of(model)
    arrays = {f"weights/{name}": array for name, array in weights.items()}
    arrays |= {f"progress/{name}": array for name, array in progress.items()}
    save_archive(path, "agent", AGENT_VERSION, {**record, "steps_done": model.num_timesteps, **header}, arrays)


def read_header(path: Path) -> dict[str, Any]:
    return load_archive(path, "agent", AGENT_VERSION)[0]


def _number_or_none(value: Any) -> Any:
    if value is not None and not isinstance(value, int | float):
        raise ValueError("its learning curve holds something other than numbers")
    return value


def read_learner(path: Path, utility: Any = None, resuming: Run | None = None) -> Learner:
    """A learner as it was written. For it to go on, `resuming` is the run as planned, which has the data."""
    header, arrays = load_archive(path, "agent", AGENT_VERSION)

    def section(prefix: str) -> Arrays:
        return {name.removeprefix(prefix): array for name, array in arrays.items() if name.startswith(prefix)}

    with reporting_damage(path, "agent"):
        config = config_from_stored(header["config"], path, utility)
        run = stored_run(config, header)
        run = replace(run, data=resuming.as_begun([header]).data) if resuming else run
        learner, weights = learner_class(run.algo)(run), section("weights/")
        if not all(np.isfinite(array).all() for array in weights.values()):
            raise ValueError("its weights are not finite")
        learner.set_weights(weights, int(header["steps_done"]))
        if resuming and (progress := section("progress/")):
            learner.resume(progress)
        curve = [{key: _number_or_none(point[key]) for key in _CURVE_KEYS} for point in header["curve"]]
        learner.model.training_record = {**new_record(learner), "curve": curve}
    return learner


def save_agent(model: Any, folder: PathLike) -> None:
    """Write an agent to `folder/agent.npz`, atomically, as JSON and plain arrays.

    Args:
        model: What `train`, `tune` or `load_agent` returned.
        folder: Made if it is missing. An agent that is there already is replaced.

    Examples:
        >>> import agents
        >>> agents.save_agent(agents.train("paper", "q_learning", steps=1000), "table")
        >>> agents.load_agent("table").training_record["algo"]
        'q_learning'
    """
    if isinstance(model, Tactic):
        model.save(folder)
        return
    if not hasattr(model, "training_record"):
        raise InputError(
            f"This {type(model).__name__} did not come from agents.train, so its settings are unknown. "
            "Save it with its own save method."
        )
    warn_of_old_report(Path(folder) / AGENT_FILE)
    write_model(Path(folder) / AGENT_FILE, model, {})


def _is_stable_baselines_zip(path: Path) -> bool:
    """Told by the names in it alone: its contents are pickles."""
    with suppress(OSError, ValueError, NotImplementedError, zipfile.BadZipFile), zipfile.ZipFile(path) as archive:
        return {"data", "policy.pth"} <= set(archive.namelist())
    return False


def _agent_file(given: Path) -> Path:
    agent, checkpoint = given / AGENT_FILE, given / CHECKPOINT_FILE
    if (tactic := given / TACTIC_FILE).exists():
        if agent.exists():
            raise InputError(f"{given} holds both {AGENT_FILE} and {TACTIC_FILE}. Give the path of the one to open.")
        return tactic
    if agent.exists():
        return agent
    if checkpoint.exists():
        if read_header(checkpoint).get("stopped"):
            return checkpoint
        raise InputError(f"{given} holds no {AGENT_FILE}. Its training was interrupted: run the same command again.")
    # Stable-Baselines3 adds the ending to the name that it is given.
    for path in [given] if given.is_file() else [Path(f"{given}.zip"), *sorted(given.glob("*.zip"))]:
        if _is_stable_baselines_zip(path):
            raise InputError(
                f"{path} is a Stable-Baselines3 model. Opening one runs pickled code, so lobtactic does not. If you "
                "trust the file, open it in Python with its own class, as in model = PPO.load(path), and pass it on: "
                "agents.compare(config, {'mine': model})."
            )
    if not given.is_file():
        raise InputError(f"{given} holds no {AGENT_FILE}. Give a folder made by train or tune.")
    return given


def load_agent(
    folder: PathLike, config: ConfigLike | Track | None = None, *, utility: Callable[[float], float] | None = None
) -> Any:
    """Open a saved agent. Nothing is unpickled. An agent whose training was stopped early comes with a warning.

    Args:
        folder: A folder written by `train`, `lobtactic tune` or `save_agent`, or the `.npz` file in it.
        config: The config or track that it is to play. An agent that would misread its observations is refused.
        utility: The Python function that was the agent's utility, if it had one and `config` does not hold it.

    Returns:
        The agent as `train` returned it, or a `Tactic`.

    Examples:
        >>> import agents, exact
        >>> trained = agents.train("paper", "q_learning", steps=1000, out="table")
        >>> loaded = agents.load_agent("table", "paper")
        >>> exact.evaluate("paper", loaded) == exact.evaluate("paper", trained)
        True
    """
    path = _agent_file(Path(folder))
    wanted = None if config is None else track_or_config(config, {})
    function = utility or (wanted.task.utility if isinstance(wanted, Config) else None)
    learner = None if holds_tactic(path) else read_learner(path, function)
    model: Any = learner.model if learner else load_tactic(path, function)
    if isinstance(wanted, Track):
        check_fit(model, wanted.shown(), f"in {folder}")
    elif wanted:
        data = learner.run.data if learner else None
        check_fit(model, data.observation_space(wanted) if data and not data.in_lots else wanted, f"in {folder}")
    if learner and model.num_timesteps < (steps := learner.run.steps):
        warnings.warn(
            f"The agent in {folder} was stopped after {model.num_timesteps:,} of its {steps:,} steps. "
            "To finish it, call train again with the same arguments.",
            ModelWarning,
            stacklevel=2,
        )
    return model


def load_named_agents(folders: Iterable[PathLike], config: Config | Track | None) -> dict[str, Any]:
    """Each agent is named by its algorithm where that is unique, and by its algorithm and folder otherwise."""
    models = {str(folder): load_agent(folder, config) for folder in folders}
    algos = {
        folder: "tuned" if isinstance(model, Tactic) else model.training_record["algo"]
        for folder, model in models.items()
    }
    counts = Counter(algos.values())
    return {algo if counts[algo] == 1 else f"{algo} ({folder})": models[folder] for folder, algo in algos.items()}
