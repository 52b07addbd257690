"""Training one agent, with progress, checkpoints and an exact learning curve."""

from __future__ import annotations

import time
from pathlib import Path
from typing import Any, NamedTuple

from agents.evaluation.scoring import Scorer
from agents.learners.settings import OnData, Run, open_task, plan_run
from agents.learners.storage import (
    AGENT_FILE,
    CHECKPOINT_FILE,
    Arrays,
    Learner,
    learner_class,
    new_record,
    read_header,
    read_learner,
    write_model,
)
from agents.tracks.tracks import Track
from lobenv.config.loading import ConfigLike
from lobenv.support.checks import whole_number
from lobenv.support.errors import InputError
from lobenv.support.files import PathLike, check_writable, claiming, warn_of_old_report
from lobenv.support.progress import Progress

_CHECKPOINT_SECONDS = 10.0


class TrainingHooks(NamedTuple):
    """Who looks on while an agent learns. A `scorer` that has solved the config saves solving it again."""

    curve_points: int = 0
    callback: Any = None
    progress: bool = True
    scorer: Scorer | None = None


def train(
    config: ConfigLike | Track | None = "default",
    algo: str = "ppo",
    steps: int | None = None,
    seed: int = 0,
    *,
    data: Any = None,
    markout: float | None = None,
    env: str | None = None,
    out: PathLike | None = None,
    overwrite: bool = False,
    curve_points: int = 0,
    callback: Any = None,
    settings: dict[str, Any] | None = None,
    progress: bool = True,
    **task: Any,
) -> Any:
    """Train an agent with tuned settings.

    Where the utility is the identity, the learner is paid marked rewards, unless the config or a keyword states a
    `reward`. Every policy has the same value under both rewards, but marked ones are easier to learn from.

    Args:
        config: A preset's name, a path, a dict or a `Config`; or a track or its name. With `data` it may be None,
            and the keywords `size` and `horizon` then give the order, as for `tune`.
        algo: "ppo", "a2c", "dqn" or "q_learning"; or on a track, its `baseline`.
        steps: How many env steps to train for; by default the algorithm's tuned budget, or the track's.
        seed: The same seed gives the same agent, on any number of cores. Runs on several threads take turns.
        data: Recorded data to replay in place of the simulated market: what `lobenv.data.read_events` returns, or
            what it reads.
        markout: With `data`, how many seconds after the last fill the mid stands in for the long-run price.
        env: With `data`, "LOBReplay-v0" or "LOBReplay-v1". By default v0 if the config has a model of the market.
        out: A folder for checkpoints and then `agent.npz`. The same call again resumes from there, or loads the
            finished agent. A run that an earlier version began keeps that version's settings and reward.
        overwrite: Train anew, and replace what `out` holds. Otherwise a folder with another run is refused.
        curve_points: How many times to measure the regret, into `model.training_record["curve"]`. The learner
            sees none of it.
        callback: Stable-Baselines3 callbacks. A run that one of them stops is kept as a checkpoint.
        settings: Changes to the tuned settings, such as `{"n_envs": 256}`.
        progress: Whether to show a bar on a terminal or in a notebook.
        **task: Keys of the config to change, and with `data` the `signals` to observe.

    Returns:
        The model after its last update: for "ppo", "a2c" and "dqn", Stable-Baselines3's own. Its `training_record` is
        a dict of the config, the settings, the learning curve, and any `track` or `data`.

    Examples:
        >>> model = train("paper", "ppo", steps=500)
        >>> type(model).__name__, model.training_record["config"]["task"]["reward"]
        ('PPO', 'marked')
    """
    budget = {} if steps is None else {"steps": steps}
    opened, on_data = open_task(config, task, OnData(data, markout, env))
    run = plan_run(opened, algo, seed, {**(settings or {}), **budget}, on_data)
    return train_run(
        run, TrainingHooks(whole_number("curve_points", curve_points, 0), callback, progress), out, overwrite
    )


def train_run(run: Run, hooks: TrainingHooks, out: PathLike | None = None, overwrite: bool = False) -> Any:
    """`train`, for a run that is planned already."""
    if hooks.curve_points and run.own_space:
        raise InputError("An agent of LOBReplay-v1 has no known regret. Leave out curve_points, and replay the agent.")
    if run.track:
        run.track.warn_of_excess(run.steps)
    if out is None:
        return _learn(_begin(run), None, hooks)
    with claiming(Path(out) / AGENT_FILE):
        return _train_into(Path(out), run, hooks, overwrite)


def _train_into(out: Path, run: Run, hooks: TrainingHooks, overwrite: bool) -> Any:
    agent, checkpoint = out / AGENT_FILE, out / CHECKPOINT_FILE
    check_writable(agent, overwrite=True, option="")
    # Overwriting asks for training anew, but an unfinished attempt at that is still worth resuming.
    has_agent = not overwrite and _holds(agent, run, overwrite)
    has_checkpoint = _holds(checkpoint, run, overwrite)
    learner = read_learner(agent, resuming=run) if has_agent else None
    if learner and learner.model.num_timesteps >= learner.run.steps:
        return learner.model
    if has_checkpoint:
        learner = read_learner(checkpoint, resuming=run)
    warn_of_old_report(agent)
    return _learn(learner or _begin(run), out, hooks)


def _holds(path: Path, run: Run, overwrite: bool) -> bool:
    """Whether the file is of this very run. Anything else there is refused, unless it may be overwritten."""
    if not path.exists():
        return False
    try:
        if difference := run.difference(stored := read_header(path)):
            message = (
                f"{path} is from another run: it differs in its {difference}. Choose another folder, or replace it "
                "with --overwrite (overwrite=True in Python)."
            )
            if difference == "data" and isinstance(data := stored.get("data"), dict) and "marks" not in data:
                message += (
                    " Version 0.2 matched snapshots differently: to go on from its run, read the data with "
                    "--no-snapshots (snapshots=False in Python)."
                )
            raise InputError(message)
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
    learner.model.training_record = new_record(learner)
    return learner


def _learn(learner: Learner, out: Path | None, hooks: TrainingHooks) -> Any:
    run, model = learner.run, learner.model
    curve, scorer = model.training_record["curve"], run.track or hooks.scorer or Scorer(run.config)
    steps, save_at = 0, time.monotonic() + _CHECKPOINT_SECONDS
    before_rollout: Arrays = {}

    def stage(done: int) -> int:
        return done * hooks.curve_points // run.steps

    def between_updates() -> None:
        nonlocal steps, save_at, before_rollout
        bar.advance(model.num_timesteps - steps)
        steps = model.num_timesteps
        if hooks.curve_points and (not curve or stage(steps) > stage(curve[-1]["steps"])):
            curve.append(scorer.curve_point(model, steps))
        if out and hooks.callback is not None:  # it may stop a rollout halfway, where training cannot resume
            before_rollout = learner.progress()
        if out and (began := time.monotonic()) >= save_at:
            write_model(out / CHECKPOINT_FILE, model, learner.progress())
            # A large table or replay buffer takes a second or more to write, and is written that much less often.
            save_at = time.monotonic() + _CHECKPOINT_SECONDS * max(1.0, 2 * (time.monotonic() - began))

    with Progress(f"Training {run.algo}", run.steps, hooks.progress) as bar:
        is_finished = learner.learn(between_updates, hooks.callback)
        if out and not is_finished:
            write_model(out / CHECKPOINT_FILE, model, before_rollout, steps_done=steps, stopped=True)
            (out / AGENT_FILE).unlink(missing_ok=True)  # one that was to be overwritten, or that this run went on from
        if hooks.curve_points:
            curve.append(scorer.curve_point(model, model.num_timesteps))
    if out and is_finished:
        write_model(out / AGENT_FILE, model, {})
        (out / CHECKPOINT_FILE).unlink(missing_ok=True)
    return model
