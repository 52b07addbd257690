"""The `lobtactic` command: its subcommands, and how errors and warnings reach the user."""

import atexit
import gc
import sys
import warnings
from typing import Annotated, Any

import typer

from lobtactic import __version__
from lobtactic.commands import data, learning, model, shared, tactics

app = typer.Typer(
    help="Limit-order tactics: an RL environment, its exact optimum, and real market data. Start with: lobtactic run",
    no_args_is_help=True,
    add_completion=False,
    rich_markup_mode=None,
    pretty_exceptions_enable=False,
)
for _command in (
    learning.run,
    model.solve,
    model.market,
    learning.train,
    learning.compare,
    model.paper,
    model.record,
    data.calibrate,
    tactics.tune,
    tactics.replay,
    learning.sweep,
):
    # Given outright, the summary is wrapped in the list of commands, and not cut short.
    app.command(short_help=(_command.__doc__ or "").partition("\n")[0])(_command)


def _show_version(asked: bool) -> None:
    if asked:
        print(f"lobtactic {__version__}")
        raise typer.Exit


@app.callback()
def _options(
    context: typer.Context,
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version and exit.")
    ] = False,
) -> None:
    context.call_on_close(shared.claims.close)


def _show_warning(message: Warning | str, *details: Any, **more: Any) -> None:
    print(f"Warning: {message}", file=sys.stderr)


def main() -> None:
    # Imports make many objects and little garbage; searching them for it took a quarter of a short command's time.
    gc.set_threshold(100_000)
    atexit.register(gc.freeze)
    warnings.showwarning = _show_warning
    try:
        app(prog_name="lobtactic")
    except ValueError as error:
        from lobenv import InputError

        if not isinstance(error, InputError):
            raise
        print(f"Error: {error}", file=sys.stderr)
        sys.exit(2)
