"""`run`, `train`, `compare` and `sweep`."""

import inspect
import shlex
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from lobtactic.commands.reading import Reading, reads_data
from lobtactic.commands.shared import (
    AsJson,
    Overrides,
    Overwrite,
    Seed,
    check_free,
    emit,
    load,
    note,
    parse_settings,
)

if TYPE_CHECKING:
    from agents import Comparison
    from agents.evaluation.scoring import Scorer
    from agents.learners.settings import Run
    from agents.tracks.results import TrackComparison
    from agents.tracks.tracks import Track
    from lobenv.data import Events
    from lobtactic.reports.comparison import InSample, View

_CURVE_POINTS, _FEW_CURVE_POINTS = 12, 3
_SLOW_TO_SCORE = 2_000_000  # states times decisions, beyond which a full learning curve takes as long as the training
_EPISODES = 50_000
_QUICK_SHARE = 5 / 9  # of the tuned steps. On `default` the rest would close under 0.01 more of the gap

ConfigArgument = Annotated[str, typer.Argument(metavar="CONFIG", help="A preset's name, a track's, or a TOML file.")]
Out = Annotated[Path, typer.Option(metavar="DIR", help="Where to write the agent and the report.")]
Steps = Annotated[
    int | None, typer.Option(min=1, help="Env steps to train for.  [default: the tuned budget, or the track's]")
]
Settings = Annotated[
    list[str] | None, typer.Option("--setting", metavar="KEY=VALUE", help="Override a tuned setting of the learner.")
]
Data = Annotated[
    list[Path] | None, typer.Option(metavar="FILE...", help="Train on these recorded files, and not in the model.")
]
Markout = Annotated[
    float | None,
    typer.Option(metavar="SECONDS", help="With --data, how long after a fill it is valued.  [default: as in replay]"),
]
Env = Annotated[
    str | None, typer.Option(metavar="ID", help="With --data, LOBReplay-v1 to observe true sizes and any --signal.")
]
Signals = Annotated[
    list[str] | None, typer.Option("--signal", metavar="COLUMN", help="Your own forecast of the price. Repeatable.")
]
Episodes = Annotated[int, typer.Option(min=2, help="Episodes for the Monte Carlo check, or a track's score.")]
TimeLeft = Annotated[float | None, typer.Option(help="Seconds left in the policy maps.  [default: half the horizon]")]
Ahead = Annotated[int | None, typer.Option(min=0, help="Lots ahead of the order in the policy maps.  [default: 0]")]
Left = Annotated[
    int | None, typer.Option(min=1, help="Lots left in the policy maps.  [default: all, or with a clip half]")
]


def _report(
    comparison: "Comparison", name: str, view: "View", out: Path | None, as_json: bool, in_sample: "InSample | None"
) -> None:
    from lobenv.support.text import printable
    from lobtactic.reports import comparison as report

    if out:
        report.write(comparison, name, view, out, in_sample)
    verdicts = [printable(report.verdict(contender, comparison)) for contender in comparison.contenders]
    paragraphs = [*(in_sample.paragraphs() if in_sample else []), *verdicts, comparison, report.units(comparison)]
    emit(
        as_json, report.numbers(comparison, in_sample), *paragraphs, *([f"Report: {out / report.PAGE}"] if out else [])
    )


def _track(config: str, options: dict[str, Any]) -> "Track | None":
    """The track that CONFIG names, if any. It takes none of these options."""
    from agents.tracks.tracks import find_track

    return find_track(config, [flag for flag, value in options.items() if value not in (None, [])])


def _report_on_track(comparison: "TrackComparison", out: Path | None, as_json: bool) -> None:
    from lobtactic.reports import track as report

    if out:
        report.write(comparison, out)
    emit(as_json, comparison.to_dict(), comparison, *([f"Report: {out / report.PAGE}"] if out else []))


def _train(run: "Run", out: Path, overwrite: bool, scorer: "Scorer | None" = None) -> Any:
    from agents.learners.storage import AGENT_FILE
    from agents.learners.training import TrainingHooks, train_run
    from lobtactic.reports.comparison import FILES

    # A report beside an agent is that agent's, and training refuses an agent from another run.
    has_agent = (out / AGENT_FILE).exists()
    check_free([out / name for name in FILES], overwrite or has_agent)
    step = f"Found an agent in {out}" if has_agent and not overwrite else f"Training {run.algo} into {out}"
    if scorer:  # solved first, so that a problem too large to score is refused before training
        step = f"Solved {scorer.solution.states:,} states: the optimum is {scorer.solution.value:.4f}. {step}"
    note(step)
    for name in FILES if overwrite else ():
        (out / name).unlink(missing_ok=True)  # it describes the agent that is being replaced
    is_slow = scorer is not None and scorer.solution.states * run.config.task.grid_size > _SLOW_TO_SCORE
    # Regret in the model says little about learning on data.
    curve_points = 0 if run.data else _FEW_CURVE_POINTS if is_slow else _CURVE_POINTS
    try:
        model = train_run(run, TrainingHooks(curve_points, scorer=scorer), out, overwrite)
    except KeyboardInterrupt:
        note("Interrupted. The same command goes on from the last checkpoint.")
        raise
    if run.as_begun([model.training_record]) is not run:
        note("Version 0.1 began this run, so it keeps that version's settings. For today's, choose another --out.")
    return model


def _read_training_data(
    data: list[Path] | None, more: list[Path] | None, signals: list[str], reading: Reading
) -> "Events | None":
    """An option takes one value, so the files after the first of `--data a.csv b.csv` arrive as arguments."""
    from lobenv import InputError

    if data:
        return reading.read([*data, *(more or [])], signals)
    if stray := [*map(str, more or []), *reading.words(), *(f"--signal {name}" for name in signals)]:
        raise InputError(f"{stray[0]} is of use only in training on recorded data. Name the files after --data.")
    return None


@reads_data
def train(
    config: ConfigArgument = "default",
    more_data: Annotated[list[Path] | None, typer.Argument(metavar="FILE", hidden=True)] = None,
    out: Out = Path("runs/agent"),
    algo: Annotated[str, typer.Option(help="ppo, a2c, dqn, q_learning, or the track's baseline.")] = "ppo",
    steps: Steps = None,
    seed: Seed = 0,
    settings: Settings = None,
    episodes: Episodes = _EPISODES,
    time_left: TimeLeft = None,
    ahead: Ahead = None,
    left: Left = None,
    overrides: Overrides = None,
    overwrite: Overwrite = False,
    as_json: AsJson = False,
    data: Data = None,
    markout: Markout = None,
    env: Env = None,
    signals: Signals = None,
    *,
    reading: Reading,
) -> None:
    """Train and save one agent: in the model, on a track or on data. The same command resumes it."""
    import agents
    from agents.comparison.compare import compare_with
    from agents.evaluation.scoring import Scorer
    from agents.learners.settings import OnData, plan_run
    from agents.trading.storage import tactic_at
    from lobenv import presets
    from lobenv.config.loading import load_with_overrides
    from lobtactic.reports import comparison as report

    changed = parse_settings(settings, "--setting") | ({"steps": steps} if steps else {})
    on_data = {"--data": data, "--markout": markout, "--env": env}
    track = _track(config, {"--set": overrides, "--time-left": time_left, "--ahead": ahead, "--left": left, **on_data})
    if tactic := tactic_at(config) if data and config not in presets() else None:
        markout = tactic.evidence["markout_seconds"] if markout is None else markout
    given = track or tactic
    loaded = load_with_overrides(given.config if given else config, parse_settings(overrides))
    events = _read_training_data(data, more_data, signals or [], reading)
    env = env or ("LOBReplay-v1" if signals else None)
    planned = plan_run(track or loaded, algo, seed, changed, OnData(events, markout, env))
    if track:
        _report_on_track(track.compare({algo: _train(planned, out, overwrite)}, episodes), out, as_json)
        return
    view, scorer = report.View.checked(loaded, time_left, ahead, seed, left), Scorer(loaded)
    model, in_sample = _train(planned, out, overwrite, None if planned.own_space else scorer), None
    if planned.data and events is not None:
        replay = agents.replay(loaded, events, {algo: model}, markout=markout, seed=seed)
        sets = [word for override in overrides or () for word in ("--set", override)]
        options = [*sets, *reading.words(), *(["--markout", str(markout)] if markout else [])]
        words = ["lobtactic", "replay", config, "LATER_FILES", "--agent", str(out), *options]
        in_sample = report.InSample(planned.data.record, replay, shlex.join(words))
        if planned.own_space:  # no model shows what this agent observes, so it has no exact value
            content = {"data": planned.data.record, "in_sample_replay": replay.to_dict()}
            emit(as_json, content, in_sample.description(), replay)
            return
    _report(compare_with(scorer, {algo: model}, episodes, seed), config, view, out, as_json, in_sample)


def _quick_steps(config: str, overrides: list[str] | None, folder: Path | None) -> int | None:
    """None for the whole budget, which a track and a large order get, and so does a run that was begun with it."""
    from agents.learners.settings import plan_run
    from agents.learners.storage import AGENT_FILE, CHECKPOINT_FILE, read_header

    if _track(config, {}) or (loaded := load(config, overrides)).task.is_clipped:
        return None
    quick = round(_QUICK_SHARE * plan_run(loaded, "ppo", 0, {}).settings["steps"])
    for path in (folder / name for name in (AGENT_FILE, CHECKPOINT_FILE)) if folder else ():
        if path.exists() and isinstance(settings := read_header(path).get("settings"), dict):
            return quick if settings.get("steps") == quick else None
    return quick


def run(
    config: ConfigArgument = "default",
    out: Annotated[
        Path | None,
        typer.Option(metavar="DIR", help="Where to write the agent and the report.  [default: runs/CONFIG]"),
    ] = None,
    steps: Annotated[
        int | None, typer.Option(min=1, help="Env steps to train for.  [default: a little over half of train's]")
    ] = None,
    seed: Seed = 0,
    episodes: Episodes = _EPISODES,
    time_left: TimeLeft = None,
    ahead: Ahead = None,
    left: Left = None,
    overrides: Overrides = None,
    overwrite: Overwrite = False,
    as_json: AsJson = False,
) -> None:
    """Solve, train PPO, compare the two and write a report."""
    folder = out or Path("runs", Path(config).stem)
    inspect.unwrap(train)(
        config,
        out=folder,
        reading=Reading(),
        steps=steps or _quick_steps(config, overrides, None if overwrite else folder),
        seed=seed,
        episodes=episodes,
        time_left=time_left,
        ahead=ahead,
        left=left,
        overrides=overrides,
        overwrite=overwrite,
        as_json=as_json,
    )


def compare(
    config: ConfigArgument = "default",
    folders: Annotated[list[Path] | None, typer.Argument(metavar="[AGENT_DIR]...", help="Saved agents.")] = None,
    out: Annotated[Path | None, typer.Option(metavar="DIR", help="Write the report here.")] = None,
    seed: Seed = 0,
    episodes: Episodes = _EPISODES,
    time_left: TimeLeft = None,
    ahead: Ahead = None,
    left: Left = None,
    overrides: Overrides = None,
    overwrite: Overwrite = False,
    as_json: AsJson = False,
) -> None:
    """Score saved agents against the optimum and the baselines."""
    import agents
    from agents.learners.storage import load_named_agents
    from lobtactic.reports import comparison as report

    check_free([out / name for name in report.FILES] if out else [], overwrite)
    if track := _track(config, {"--set": overrides, "--time-left": time_left, "--ahead": ahead, "--left": left}):
        _report_on_track(track.compare(load_named_agents(folders or [], track), episodes, seed), out, as_json)
        return
    loaded = load(config, overrides)
    view = report.View.checked(loaded, time_left, ahead, seed, left)
    comparison = agents.compare(loaded, load_named_agents(folders or [], loaded), episodes=episodes, seed=seed)
    _report(comparison, config, view, out, as_json, None)


def sweep(
    file: Annotated[Path, typer.Argument(metavar="SWEEP.toml", help="The configs, algorithms, settings and seeds.")],
    out: Annotated[Path, typer.Option(metavar="DIR", help="Where to keep the runs.")] = Path("runs/sweep"),
    jobs: Annotated[int | None, typer.Option(min=1, help="Runs at a time.  [default: one for each core]")] = None,
    scheduler: Annotated[str | None, typer.Option(metavar="ADDRESS", help="Run on this Dask cluster.")] = None,
    worker_wait: Annotated[
        float, typer.Option(min=0, metavar="SECONDS", help="Stop if the cluster has no worker for so long.")
    ] = 30,
    overwrite: Overwrite = False,
    as_json: AsJson = False,
) -> None:
    """Train configs x algorithms x settings x seeds."""
    import agents
    from agents.sweeps.summary import table

    summary = agents.sweep(
        file, out, jobs=jobs, scheduler=scheduler, worker_wait=worker_wait, overwrite=overwrite, announce=note
    )
    emit(as_json, summary, table(summary), "Medians over seeds, with 95% bootstrap intervals.")
