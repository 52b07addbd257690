"""Options and output that the commands have in common."""

import json
import sys
import tomllib
import warnings
from collections.abc import Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

if TYPE_CHECKING:
    from lobenv import Config

ConfigArgument = Annotated[str, typer.Argument(metavar="CONFIG", help="A preset's name or a TOML file.")]
Overrides = Annotated[
    list[str] | None, typer.Option("--set", metavar="KEY=VALUE", help="Override a key, as in task.quantity=2.")
]
AsJson = Annotated[bool, typer.Option("--json", help="Print one JSON object and nothing else.")]
Overwrite = Annotated[bool, typer.Option("--overwrite", help="Replace results that are there already.")]
Seed = Annotated[int, typer.Option(min=0, max=2**32 - 1, help="The random seed.")]

#: The outputs that the running command has claimed.
claims = ExitStack()


def parse_settings(assignments: list[str] | None, option: str = "--set") -> dict[str, Any]:
    """`KEY=VALUE` pairs. A value is read as TOML, or else as a bare word."""
    from lobenv import InputError

    settings = {}
    for assignment in assignments or ():
        key, equals, text = (part.strip() for part in assignment.partition("="))
        if not (key and equals):
            raise InputError(f"{option} {assignment!r} is not of the form KEY=VALUE. Add the missing part.")
        try:
            settings[key] = tomllib.loads(f"value = {text}")["value"]
        except (ValueError, RecursionError):
            settings[key] = text
    return settings


def load(config: str, overrides: list[str] | None) -> "Config":
    from lobenv.config.loading import load_with_overrides

    return load_with_overrides(config, parse_settings(overrides))


def check_free(paths: Iterable[Path], overwrite: bool) -> None:
    """Refuse, before any work is done, outputs that exist, that another command is making, or that are unwritable."""
    from lobenv.support.files import check_writable, claiming

    for path in paths:
        claims.enter_context(claiming(path))
        check_writable(path, overwrite, "--overwrite")


@contextmanager
def noting_warnings() -> Iterator[list[str]]:
    """The warnings that are shown meanwhile, for a report to repeat."""
    shown: list[str] = []
    show = warnings.showwarning

    def show_and_note(message: Warning | str, *rest: Any, **more: Any) -> None:
        shown.append(str(message))
        show(message, *rest, **more)

    warnings.showwarning = show_and_note
    try:
        yield shown
    finally:
        warnings.showwarning = show


def note(message: str) -> None:
    """A word on progress. It goes to standard error, which leaves standard output to the results."""
    print(message, file=sys.stderr, flush=True)


def emit(as_json: bool, content: Mapping[str, Any], *paragraphs: object) -> None:
    """Print the result: `content` for a program, or the paragraphs and tables for a person."""
    print(json.dumps(content, allow_nan=False) if as_json else "\n\n".join(map(str, paragraphs)))
