"""`tune` and `replay`."""

import os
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
    noting_warnings,
    parse_settings,
)

if TYPE_CHECKING:
    from agents import Tactic
    from lobenv import Config

TUNING_VERSION = REPLAY_VERSION = 1

Size = Annotated[
    float | None, typer.Option(metavar="SHARES", help="The order, in shares or contracts. With no CONFIG.")
]
Clip = Annotated[
    float | None,
    typer.Option(metavar="SIZE", help="The most that one order carries: in shares, or in lots after a CONFIG."),
]
InventoryCost = Annotated[
    float | None,
    typer.Option(
        metavar="TICKS", help="The price of waiting: with no CONFIG, ticks a share for a second with all left."
    ),
]
Details = Annotated[bool, typer.Option("--details", help="Print every table, and not only the main one.")]
Horizon = Annotated[float | None, typer.Option(metavar="SECONDS", help="The time until the deadline.")]
Latency = Annotated[float | None, typer.Option(metavar="SECONDS", help="How long an order takes to reach the market.")]
CancelFirst = Annotated[
    bool | None,
    typer.Option(
        "--cancel-first/--amend",
        help="Whether each order must wait for the last one's cancel. [default: if tune finds that this matters]",
    ),
]
MakerFee = Annotated[
    str | None,
    typer.Option(metavar="FEE", help="On limit fills: currency per share, or as 0.5bp. A rebate is negative."),
]
TakerFee = Annotated[str | None, typer.Option(metavar="FEE", help="On market orders: currency per share, or as 0.5bp.")]
Markout = Annotated[
    float | None,
    typer.Option(metavar="SECONDS", help="How long after a fill it is valued. [default: about one price move]"),
]

_TERMS = ("size", "clip", "inventory_cost", "horizon", "latency", "maker_fee", "taker_fee")


def _task(words: list[str], options: dict[str, Any]) -> tuple["Tactic | Config | None", list[Path], dict[str, Any]]:
    """The tactic or config that the first word stands for, if any; the files; and the keys to change."""
    from agents.trading.storage import tactic_at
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
    if given is not None and isinstance(terms.get("clip"), float) and terms["clip"].is_integer():
        terms["clip"] = int(terms["clip"])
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
    clip: Clip = None,
    inventory_cost: InventoryCost = None,
    horizon: Horizon = None,
    latency: Latency = None,
    cancel_first: CancelFirst = None,
    maker_fee: MakerFee = None,
    taker_fee: TakerFee = None,
    signals: Annotated[
        list[str] | None, typer.Option("--signal", metavar="COLUMN", help="Your own forecast of the price. Repeatable.")
    ] = None,
    learn: Annotated[
        bool | None, typer.Option(help="Let networks that PPO trains compete. [default: only with a clip]")
    ] = None,
    steps: Annotated[int | None, typer.Option(help="How long each network trains. [default: up to 3 million]")] = None,
    markout: Markout = None,
    episodes: Annotated[int | None, typer.Option(help="How many each candidate plays. [default: up to 12,000]")] = None,
    overrides: Overrides = None,
    report: Annotated[bool, typer.Option(help="Write report.html beside the tactic.")] = True,
    overwrite: Overwrite = False,
    details: Details = False,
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
    check_free([stored, page], overwrite)
    with noting_warnings() as warnings:
        events = reading.read(files, signals or ())
        keys |= {"cancel_first": cancel_first, "markout": markout, "episodes": episodes}
        tactic = agents.tune(given, events, learn=learn, steps=steps, **keys)
    page.unlink(missing_ok=True)  # it would describe the tactic that is being replaced
    tactic.save(out)
    if report:
        from lobtactic.reports.tuning import tuning_page

        tuning_page(events, tactic, warnings).save(page)

    content = tactic.to_dict() | reading_summary(events)
    content |= {"tactic": str(stored), "report": str(page) if report else None}
    following = shlex.join(["lobtactic", "replay", str(out), "LATER_FILES"])
    written = printable(f"Wrote {' and '.join(map(str, outputs))}. Next, on later data: {following}")
    origin = printable(f"Tuned on {describe_data(events)}.")
    emit(
        as_json, stamped("tuning", TUNING_VERSION, content), tactic.in_detail() if details else tactic, origin, written
    )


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
    clip: Clip = None,
    inventory_cost: InventoryCost = None,
    horizon: Horizon = None,
    latency: Latency = None,
    cancel_first: CancelFirst = None,
    maker_fee: MakerFee = None,
    taker_fee: TakerFee = None,
    pegged: Annotated[
        bool, typer.Option("--pegged", help="The exchange keeps the order at the bid, so following it is instant.")
    ] = False,
    markout: Markout = None,
    episodes: Annotated[int | None, typer.Option(help="How many to play. [default: up to 20,000]")] = None,
    overrides: Overrides = None,
    seed: Seed = 0,
    out: Annotated[Path | None, typer.Option(metavar="DIR", help="A folder for episodes.csv and a report.")] = None,
    overwrite: Overwrite = False,
    details: Details = False,
    as_json: AsJson = False,
    *,
    reading: Reading,
) -> None:
    """Play tactics over recorded data, and check a forecast."""
    import agents
    from agents.backtest.policies import read_for
    from agents.learners.storage import load_named_agents
    from lobenv.support.archive import stamped
    from lobenv.support.text import printable
    from lobtactic.reports.calibration_tables import describe_data, reading_summary

    given, files, keys = _task(words, context.params)
    outputs = [out / "episodes.csv", out / "report.html"] if out else []
    check_free(outputs, overwrite)
    keys |= {"markout": markout, "episodes": episodes, "seed": seed, "pegged": pegged, "cancel_first": cancel_first}
    with noting_warnings() as warnings:
        policies = load_named_agents(folders or (), None)
        events = read_for([given, *policies.values()], lambda signals: reading.read(files, signals))
        result = agents.replay(given, events, policies, **keys)
    origin = f"Replayed {describe_data(events)}."
    if out:
        from lobtactic.reports import replay as report

        report.write(result, events, None if given is None else words[0], warnings, out)
        origin += f"\nWrote {' and '.join(map(str, outputs))}."
    content = stamped("replay", REPLAY_VERSION, result.to_dict() | reading_summary(events))
    emit(as_json, content, result.in_detail() if details else result, "\n".join(map(printable, origin.split("\n"))))
