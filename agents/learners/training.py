"""Training one agent, with progress, checkpoints and an exact learning curve."""

import time
from pathlib import Path
from typing import Any

from agents.evaluation.scoring import Scorer
from agents.learners.settings import Run, plan_run
from agents.learners.storage import (
    AGENT_FILE,
    AGENT_VERSION,
    CHECKPOINT_FILE,
    Learner,
    learner_class,
    new_record,
    read_learner,
    write_model,
)
from lobenv.config.loading import ConfigLike, load_config
from lobenv.support.archive import load_archive
from lobenv.support.errors import InputError
from lobenv.support.files import PathLike, check_writable
from lobenv.support.progress import Progress

_CHECKPOINT_SECONDS = 10.0


def train(
    config: ConfigLike = "default",
    algo: str = "ppo",
    steps: int | None = None,
    seed: int = 0,
    *,
    out: PathLike | None = None,
    overwrite: bool = False,
    curve_points: int = 0,
    callback: Any = None,
    settings: dict[str, Any] | None = None,
    progress: bool = True,
    **task: Any,
) -> Any:
    """Train with tuned settings, and give the last model: Stable-Baselines3's own, or a Q-table.

    Args:
        algo: "ppo", "a2c", "dqn" or "q_learning".
        steps: env steps; by default the algorithm's tuned budget.
        out: a folder for checkpoints and then `agent.npz`. The same call again resumes from there, or loads the
            finished agent. A folder with another run is refused, unless `overwrite`.
        curve_points: how often to measure the exact regret, into `model.training_record["curve"]`. The learner
            sees none of it.
        callback: Stable-Baselines3 callbacks.
        settings: overrides of the tuned settings.
        task: overrides of `[task]` keys.
    """
    budget = {} if steps is None else {"steps": steps}
    run = plan_run(load_config(config, **task), algo, seed, {**(settings or {}), **budget})
    if not isinstance(curve_points, int) or curve_points < 0:
        raise InputError(f"curve_points = {curve_points!r}. Use a whole number, 0 or more.")
    if out is None:
        return _learn(run, _begin(run), None, curve_points, callback, progress)
    finished, checkpoint = Path(out) / AGENT_FILE, Path(out) / CHECKPOINT_FILE
    check_writable(finished, overwrite=True, option="")
    # Overwriting asks for training anew, but an unfinished attempt at that is still worth resuming.
    is_finished = not overwrite and _holds(finished, run, overwrite)
    is_begun = _holds(checkpoint, run, overwrite)
    if is_finished:
        learner = read_learner(finished, run.config.task.utility)
    else:
        learner = read_learner(checkpoint, run.config.task.utility) if is_begun else _begin(run)
        write_model(finished, _learn(run, learner, checkpoint, curve_points, callback, progress), {})
    checkpoint.unlink(missing_ok=True)
    return learner.model


def _holds(path: Path, run: Run, overwrite: bool) -> bool:
    """Whether the file is of this very run. Anything else there is refused, unless it may be overwritten."""
    if not path.exists():
        return False
    try:
        if difference := run.difference(load_archive(path, "agent", AGENT_VERSION)[0]):
            raise InputError(
                f"{path} is from another run: it differs in its {difference}. Choose another folder, or replace it "
                "with --overwrite (overwrite=True in Python)."
            )
        if callable(run.config.task.utility):
            raise InputError(
                f"{path} was trained with a Python utility, and there is no telling whether it is this one. "
                "Open it with load_agent, choose another folder, or pass overwrite=True."
            )
    except InputError:
        if overwrite:
            return False
        raise
    return True


def _begin(run: Run) -> Learner:
    learner = learner_class(run.algo)(run)
    learner.model.training_record = new_record(run)
    return learner


def _learn(
    run: Run, learner: Learner, checkpoint: Path | None, curve_points: int, callback: Any, show_progress: bool
) -> Any:
    model, scorer = learner.model, Scorer(run.config)
    curve = model.training_record["curve"]
    shown, saved_at = 0, time.monotonic()

    def stage(steps: int) -> int:
        return steps * curve_points // run.steps

    def between_updates() -> None:
        nonlocal shown, saved_at
        steps = model.num_timesteps
        progress.advance(steps - shown)
        shown = steps
        if curve_points and (not curve or stage(steps) > stage(curve[-1]["steps"])):
            curve.append(scorer.curve_point(model, steps))
        if checkpoint and time.monotonic() - saved_at >= _CHECKPOINT_SECONDS:
            write_model(checkpoint, model, learner.progress())
            saved_at = time.monotonic()

    with Progress(f"Training {run.algo}", run.steps, show_progress) as progress:
        learner.learn(between_updates, callback)
        if curve_points:
            curve.append(scorer.curve_point(model, model.num_timesteps))
    return model
