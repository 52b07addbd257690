"""`calibrate`."""

import shlex
import warnings
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from lobtactic.commands.reading import Files, Reading, reads_data
from lobtactic.commands.shared import AsJson, Overrides, Overwrite, check_free, emit, parse_settings

if TYPE_CHECKING:
    from agents.backtest.model_check import ModelCheck
    from lobenv import Config
    from lobenv.data import Events

CALIBRATION_VERSION = 1

_UNITS = ("tick_size", "lot_size", "max_queue")
# Keys on which the rest of a fit depends, so that they cannot be set after it.
_SET_BEFORE_FIT = (
    *(f"market.{unit}" for unit in _UNITS),
    "task.quantity",
    "task.clip",
    "task.horizon",
    "task.interval",
)


def _given(options: dict[str, Any], names: tuple[str, ...]) -> dict[str, Any]:
    return {name: options[name] for name in names if options[name] is not None}


def _command_line(options: dict[str, Any], reading: Reading) -> str:
    """The command that makes the same config again."""
    words = ["lobtactic", "calibrate", *map(str, options["files"]), *reading.words()]
    for name, value in _given(options, _UNITS).items():
        words += [f"--{name.replace('_', '-')}", str(value)]
    if options["order_by_order"]:
        words.append("--order-by-order")
    words += [word for value in options["overrides"] or () for word in ("--set", value)]
    return shlex.join([*words, "--out", Path(options["out"]).name])


def _check_model(config: "Config", events: "Events") -> tuple["ModelCheck | None", tuple[str, ...]]:
    """The check and its warnings. A fit is worth keeping even where it cannot be replayed or solved."""
    from agents.backtest.model_check import check_model
    from lobenv import InputError, ModelWarning

    try:
        checked = check_model(config, events)
        to_warn_of = checked.warnings
    except InputError as error:
        checked, to_warn_of = None, (f"The model could not be held against a replay. {error}",)
    for doubt in to_warn_of:
        warnings.warn(doubt, ModelWarning, stacklevel=2)
    return checked, to_warn_of


@reads_data
def calibrate(
    context: typer.Context,
    files: Files,
    out: Annotated[Path, typer.Option(metavar="CONFIG.toml", help="The config to write.")],
    tick_size: Annotated[float | None, typer.Option(help="Currency per tick. [default: inferred]")] = None,
    lot_size: Annotated[float | None, typer.Option(help="Shares or contracts per lot. [default: inferred]")] = None,
    max_queue: Annotated[int | None, typer.Option(help="The cap on a queue, in lots. [default: inferred]")] = None,
    order_by_order: Annotated[
        bool, typer.Option("--order-by-order", help="Fit every change of a queue, not the book at each decision.")
    ] = False,
    overrides: Overrides = None,
    source: Annotated[str, typer.Option(metavar="TEXT", help="Where the data is from, for the config's header.")] = "",
    check: Annotated[bool, typer.Option(help="Hold the model against a replay of the same data.")] = True,
    report: Annotated[bool, typer.Option(help="Write the pictures beside the config, as CONFIG.html.")] = True,
    overwrite: Overwrite = False,
    as_json: AsJson = False,
    *,
    reading: Reading,
) -> None:
    """Fit a market to data, and write a complete config."""
    from lobenv import InputError, data, save_config
    from lobenv.config.loading import load_with_overrides
    from lobenv.support.archive import stamped
    from lobenv.support.text import printable
    from lobtactic.reports.calibration_tables import describe_data, fit_table, reading_summary, skipped_tables

    if out.suffix.lower() != ".toml":
        raise InputError(f"--out {out} is to be a config. Give a name that ends in .toml.")
    page = out.with_suffix(".html")
    outputs = [out, page] if report else [out]
    check_free(outputs, overwrite)
    settings = parse_settings(overrides)
    early = {key.partition(".")[2]: settings.pop(key) for key in _SET_BEFORE_FIT if key in settings}

    events = reading.read(files)
    fit = data.calibrate(events, order_by_order=order_by_order, **_given(context.params, _UNITS) | early)
    config = load_with_overrides(fit.config, settings)
    checked, to_warn_of = _check_model(config, events) if check else (None, ())
    fit = replace(fit, warnings=(*fit.warnings, *to_warn_of))
    origin = printable(f"Fitted to {describe_data(events)}")
    header = [source, f"{origin}, by:", f"  {printable(_command_line(context.params, reading))}", *fit.warnings]
    save_config(config, out, "\n".join(filter(None, header)))
    if report:
        from lobtactic.reports.calibration import calibration_page

        calibration_page(events, fit, config, checked).save(page)

    content = {name: getattr(config.market, name) for name in (*_UNITS, "spread")}
    content |= {"instrument": events.instrument, "rows": events.rows} | reading_summary(events)
    content |= vars(fit) | {"config": str(out), "report": str(page) if report else None}
    following = [
        "lobtactic",
        "tune",
        str(out),
        *map(str, files),
        *reading.words(),
        "--out",
        f"{out.with_suffix('')}-tuned",
    ]
    content |= {"fitted_interval": config.market.fitted_interval, "check": checked and checked.to_dict()}
    written = printable(f"Wrote {' and '.join(map(str, outputs))}. Next: {shlex.join(following)}")
    tables = (fit_table(fit, config), *skipped_tables(events), *([checked.table()] if checked else []))
    emit(as_json, stamped("calibration", CALIBRATION_VERSION, content), f"{origin}.", *tables, written)
