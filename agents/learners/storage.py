"""Agents on disk. A folder holds `agent.npz`, or `checkpoint.npz` while training is under way."""

from collections import Counter
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

from agents.learners.settings import Run, plan_run
from lobenv.config.loading import ConfigLike, config_from_stored, load_config
from lobenv.config.schema import Config
from lobenv.policies.fit import check_fit, observation_scales
from lobenv.support.archive import load_archive, reporting_damage, save_archive
from lobenv.support.errors import InputError
from lobenv.support.files import PathLike

AGENT_VERSION = 1
AGENT_FILE, CHECKPOINT_FILE = "agent.npz", "checkpoint.npz"
_CURVE_KEYS = ("steps", "regret", "gap_closed", "sampled_regret", "sampled_gap_closed")
Arrays = Mapping[str, NDArray[Any]]


class Learner(Protocol):
    """An algorithm, made from a `Run`. Its `model` is a policy with `num_timesteps`."""

    model: Any

    def __init__(self, run: Run) -> None: ...
    def learn(self, between_updates: Callable[[], None], callback: Any) -> None: ...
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
    from agents.learners.deep import DeepLearner

    return DeepLearner


def new_record(run: Run) -> dict[str, Any]:
    """What a trained model carries as `training_record`: plain data, which survives Stable-Baselines3's own `save`."""
    return {**run.to_dict(), "curve": [], "observation_scales": observation_scales(run.config)}


def write_model(path: Path, model: Any, progress: Arrays) -> None:
    record = {key: value for key, value in model.training_record.items() if key != "observation_scales"}
    weights = learner_class(record["algo"]).weights_of(model)
    arrays = {f"weights/{name}": array for name, array in weights.items()}
    arrays |= {f"progress/{name}": array for name, array in progress.items()}
    save_archive(path, "agent", AGENT_VERSION, {**record, "steps_done": model.num_timesteps}, arrays)


def _number_or_none(value: Any) -> Any:
    if value is not None and not isinstance(value, int | float):
        raise ValueError("its learning curve holds something other than numbers")
    return value


def read_learner(path: Path, utility: Any = None) -> Learner:
    """A learner as it was written, ready to go on if the file is a checkpoint."""
    header, arrays = load_archive(path, "agent", AGENT_VERSION)

    def section(prefix: str) -> Arrays:
        return {name.removeprefix(prefix): array for name, array in arrays.items() if name.startswith(prefix)}

    with reporting_damage(path, "agent"):
        config = config_from_stored(header["config"], path, utility)
        run = plan_run(config, header["algo"], header["seed"], header["settings"])
        learner, weights = learner_class(run.algo)(run), section("weights/")
        if not all(np.isfinite(array).all() for array in weights.values()):
            raise ValueError("its weights are not finite")
        learner.set_weights(weights, int(header["steps_done"]))
        if progress := section("progress/"):
            learner.resume(progress)
        curve = [{key: _number_or_none(point[key]) for key in _CURVE_KEYS} for point in header["curve"]]
        learner.model.training_record = {**new_record(run), "curve": curve}
    return learner


def save_agent(model: Any, folder: PathLike) -> None:
    """Write a model from `train` or `load_agent` to `folder/agent.npz`, atomically."""
    if not hasattr(model, "training_record"):
        raise InputError(
            f"This {type(model).__name__} did not come from agents.train, so its settings are unknown. "
            "Save it with its own save method."
        )
    write_model(Path(folder) / AGENT_FILE, model, {})


def load_agent(
    folder: PathLike, config: ConfigLike | None = None, *, utility: Callable[[float], float] | None = None
) -> Any:
    """Open a saved agent, without unpickling, as a Stable-Baselines3 model or a Q-table.

    Given a `config`, it refuses an agent whose observations do not fit that. If the agent was trained with a Python
    function as its utility, pass that again, or a config that has it.
    """
    path = Path(folder) if Path(folder).is_file() else Path(folder) / AGENT_FILE
    if not path.exists():
        unfinished = path.with_name(CHECKPOINT_FILE).exists()
        fix = (
            "Its training was interrupted: run the same command again" if unfinished else "Give a folder made by train"
        )
        raise InputError(f"{folder} holds no {AGENT_FILE}. {fix}.")
    wanted = None if config is None else load_config(config)
    model = read_learner(path, utility or (wanted and wanted.task.utility)).model
    if wanted is not None:
        check_fit(model, wanted, f"in {folder}")
    return model


def load_named_agents(folders: Iterable[PathLike], config: Config) -> dict[str, Any]:
    """Each agent is named by its algorithm where that is unique, and by its algorithm and folder otherwise."""
    models = {str(folder): load_agent(folder, config) for folder in folders}
    algos = {folder: model.training_record["algo"] for folder, model in models.items()}
    counts = Counter(algos.values())
    return {algo if counts[algo] == 1 else f"{algo} ({folder})": models[folder] for folder, algo in algos.items()}
