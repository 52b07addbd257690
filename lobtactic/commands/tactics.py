"""`tune` and `replay`."""

import os
import shlex
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from lobtactic.commands.reading import Reading, reads_data
from lobtactic.commands.shared import AsJson, Overrides, Overwrite, Seed, check_free, emit, load, parse_settings

if TYPE_CHECKING:
    from agents import Tactic
    from lobenv import Config

TUNING_VERSION = REPLAY_VERSION = 1

Size = Annotated[
    float | None, typer.Option(metavar="SHARES", help="The order, in shares or contracts. With no CONFIG.")
]
Horizon = Annotated[float | None, typer.Option(metavar="SECONDS", help="The time until the deadline.")]
Latency = Annotated[float | None, typer.Option(metavar="SECONDS", help="How long an order takes to reach the market.")]
MakerFee = Annotated[
    str | None,
    typer.Option(metavar="FEE", help="On limit fills: currency per share, or as 0.5bp. A rebate is negative."),
]
TakerFee = Annotated[str | None, typer.Option(metavar="FEE", help="On market orders: currency per share, or as 0.5bp.")]
Markout = Annotated[
    float | None,
    typer.Option(metavar="SECONDS", help="How long after a fill it is valued. [default: about one price move]"),
]

_TERMS = ("size", "horizon", "latency", "maker_fee", "taker_fee")


def _task(words: list[str], options: dict[str, Any]) -> tuple["Tactic | Config | None", list[Path], dict[str, Any]]:
    """The tactic or config that the first word stands for, if any; the files; and the keys to change."""
    from agents.trading.tactic import tactic_at
    from lobenv import InputError, presets
    from lobenv.replay.terms import check_terms

    first, files = words[0], list(map(Path, words[1:]))
    terms = {name: options[name] for name in _TERMS if options[name] is not None}
    is_preset = first in presets() and not (os.path.exists(first) and "size" in terms)
    given: Tactic | Config | None = None if is_preset else tactic_at(first)
    if given is None and (is_preset or first.lower().endswith(".toml") or ("size" not in terms and _is_config(first))):
        given = load(first, options["overrides"])
    else:
        settings = parse_settings(options["overrides"])
        if bare := [key for key in settings if "." not in key]:  # a bare fee would be taken for currency
            raise InputError(f"--set {bare[0]} names no section. Write task.{bare[0]} or market.{bare[0]}.")
        terms = settings | terms
    if given is None:
        check_terms(terms)  # before a long read
        return None, [Path(first), *files], terms
    if not files:
        raise InputError(f"{first} gives the task, and no data follows it. Add the files of quotes and trades.")
    return given, files, terms


def _is_config(word: str) -> bool:
    """A config may have any name. One that names nothing is taken for a misspelt preset."""
    from lobenv import InputError
    from lobenv.config.loading import read_toml

    try:
        return "market" in read_toml(word) if os.path.exists(word) else not Path(word).suffix
    except InputError:
        return False


@reads_data
def tune(
    context: typer.Context,
    words: Annotated[
        list[str],
        typer.Argument(metavar="[CONFIG] FILE...", help="One instrument's data, after a preset or a TOML file if any."),
    ],
    out: Annotated[Path, typer.Option(metavar="DIR", help="The folder for the tactic and its report.")],
    size: Size = None,
    horizon: Horizon = None,
    latency: Latency = None,
    maker_fee: MakerFee = None,
    taker_fee: TakerFee = None,
    signals: Annotated[
        list[str] | None, typer.Option("--signal", metavar="COLUMN", help="Your own forecast of the price. Repeatable.")
    ] = None,
    markout: Markout = None,
    episodes: Annotated[int | None, typer.Option(help="How many each candidate plays. [default: up to 12,000]")] = None,
    overrides: Overrides = None,
    report: Annotated[bool, typer.Option(help="Write report.html beside the tactic.")] = True,
    overwrite: Overwrite = False,
    as_json: AsJson = False,
    *,
    reading: Reading,
) -> None:
    """Choose a tactic on recorded data, and forecast what it will earn."""
    import agents
    from agents.trading.tactic import TACTIC_FILE
    from lobenv.support.archive import stamped
    from lobenv.support.text import printable
    from lobtactic.reports.calibration_tables import describe_data, reading_summary

    given, files, keys = _task(words, context.params)
    stored, page = out / TACTIC_FILE, out / "report.html"
    outputs = [stored, page] if report else [stored]
    check_free(outputs, overwrite)
    events = reading.read(files, signals or ())
    tactic = agents.tune(getattr(given, "config", given), events, markout=markout, episodes=episodes, **keys)
    tactic.save(out)
    if report:
        from lobtactic.reports.tuning import tuning_page

        tuning_page(events, tactic).save(page)

    content = tactic.to_dict() | reading_summary(events)
    content |= {"tactic": str(stored), "report": str(page) if report else None}
    following = shlex.join(["lobtactic", "replay", str(out), "LATER_FILES"])
    written = printable(f"Wrote {' and '.join(map(str, outputs))}. Next, on later data: {following}")
    origin = printable(f"Tuned on {describe_data(events)}.")
    emit(as_json, stamped("tuning", TUNING_VERSION, content), origin, tactic, written)


@reads_data
def replay(
    context: typer.Context,
    words: Annotated[
        list[str],
        typer.Argument(
            metavar="[TUNED|CONFIG] FILE...", help="One instrument's data, after a tuned folder or a config."
        ),
    ],
    folders: Annotated[
        list[Path] | None,
        typer.Option("--agent", metavar="DIR", help="A saved agent or tactic to play as well. Repeatable."),
    ] = None,
    size: Size = None,
    horizon: Horizon = None,
    latency: Latency = None,
    maker_fee: MakerFee = None,
    taker_fee: TakerFee = None,
    pegged: Annotated[
        bool, typer.Option("--pegged", help="The exchange keeps the order at the bid, so following it is instant.")
    ] = False,
    markout: Markout = None,
    episodes: Annotated[int | None, typer.Option(help="How many to play. [default: up to 20,000]")] = None,
    overrides: Overrides = None,
    seed: Seed = 0,
    as_json: AsJson = False,
    *,
    reading: Reading,
) -> None:
    """Play tactics over recorded data, beside what a model predicts."""
    import agents
    from agents.backtest.policies import read_for
    from agents.learners.storage import load_named_agents
    from lobenv.support.archive import stamped
    from lobenv.support.text import printable
    from lobtactic.reports.calibration_tables import describe_data, reading_summary

    given, files, keys = _task(words, context.params)
    policies = load_named_agents(folders or (), None)
    events = read_for([given, *policies.values()], lambda signals: reading.read(files, signals))
    keys |= {"markout": markout, "episodes": episodes, "seed": seed, "pegged": pegged}
    result = agents.replay(given, events, policies, **keys)
    content = stamped("replay", REPLAY_VERSION, result.to_dict() | reading_summary(events))
    emit(as_json, content, printable(f"Replayed {describe_data(events)}."), result)
