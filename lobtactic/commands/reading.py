"""The options of every command that reads market data."""

import functools
import inspect
import re
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

if TYPE_CHECKING:
    from lobenv.data import Events

Files = Annotated[list[Path], typer.Argument(metavar="FILE...", help="One instrument's data: files or folders.")]
Hours = Annotated[str | None, typer.Option(metavar="HH:MM-HH:MM", help="The part of each day to keep, or 'regular'.")]
Since = Annotated[
    str | None, typer.Option(metavar="DATE", help="The first moment to keep, as 2024-03-05 or '2024-03-05 13:00'.")
]
Until = Annotated[str | None, typer.Option(metavar="DATE", help="The first moment to leave out.")]
Timezone = Annotated[
    str | None, typer.Option(metavar="ZONE", help="The clock of --hours, --since and --until, as America/New_York.")
]
Instrument = Annotated[str | None, typer.Option(metavar="SYMBOL", help="The one to keep, where files hold several.")]
Venue = Annotated[
    str | None, typer.Option(metavar="NAME", help="The exchange to keep, or 'all' if quotes are the best of all.")
]
Columns = Annotated[
    list[str] | None, typer.Option("--column", metavar="FIELD=NAME", help="Your name for a column, as in bid=BidPx.")
]
TimeUnit = Annotated[str | None, typer.Option(metavar="UNIT", help="s, ms, us or ns, where times do not show it.")]
TradeWindow = Annotated[
    float | None, typer.Option(metavar="SECONDS", help="The most between a trade and its quote. [usually 0.01]")
]
TradeOffset = Annotated[
    float | None, typer.Option(metavar="SECONDS", help="Added to the trades' times: negative if they are late.")
]
SideIsMaker = Annotated[
    bool | None, typer.Option("--side-is-maker/--side-is-taker", help="Whose side the trades' side column gives.")
]
QuoteSizeFactor = Annotated[
    float | None, typer.Option(metavar="N", help="Multiplies the quotes' sizes: 100 for round lots.")
]
TradeSizeFactor = Annotated[float | None, typer.Option(metavar="N", help="Multiplies the trades' sizes.")]
Snapshots = Annotated[
    bool | None, typer.Option("--snapshots/--no-snapshots", help="Whether the quotes are sampled, not every update.")
]
MaxGap = Annotated[float | None, typer.Option(metavar="SECONDS", help="A longer silence is a break. [default: 600]")]

# The reader's messages name its options as Python has them: in backticks, or bare where no other word is spelt so.
_OPTION = re.compile(
    r"`(\w+)(?:='?([^`']*)'?)?`"
    r"|(?<= )(trade_offset|trade_window|side_is_maker|\w+_size_factor|snapshots(?==|, side))"
    r"(?:=([-\d.e]*\d|True|False))?\b"
)
_COLUMNS = re.compile(r"`columns=\{([^`]*)\}`")
_SINGULAR = {"columns": "column", "signals": "signal"}


def _as_typed(message: str) -> str:
    def columns(found: re.Match[str]) -> str:
        return " ".join(f"--column {field}={name}" for field, name in re.findall(r"'(\w+)': '([^']*)'", found[1]))

    def option(found: re.Match[str]) -> str:
        name, value = found.group(1, 2) if found[1] else found.group(3, 4)
        is_option = name in Reading.__annotations__ or name in _SINGULAR
        return " ".join(_typed(_SINGULAR.get(name, name), value)) if is_option else found[0]

    return _OPTION.sub(option, _COLUMNS.sub(columns, message))


def _typed(name: str, value: Any) -> list[str]:
    if name == "side_is_maker":
        return ["--side-is-taker" if str(value) == "False" else "--side-is-maker"]
    if name == "snapshots":
        return ["--no-snapshots" if str(value) == "False" else "--snapshots"]
    return [f"--{name.replace('_', '-')}", *([] if value is None else [str(value)])]


@dataclass(frozen=True)
class Reading:
    """Each field is an option, and a keyword of `read_events` where it is given."""

    hours: Hours = None
    since: Since = None
    until: Until = None
    timezone: Timezone = None
    instrument: Instrument = None
    venue: Venue = None
    columns: Columns = None
    time_unit: TimeUnit = None
    trade_window: TradeWindow = None
    trade_offset: TradeOffset = None
    side_is_maker: SideIsMaker = None
    quote_size_factor: QuoteSizeFactor = None
    trade_size_factor: TradeSizeFactor = None
    snapshots: Snapshots = None
    max_gap: MaxGap = None

    def _given(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if value is not None and name != "columns"}

    def read(self, files: Sequence[Path], signals: Sequence[str] = ()) -> "Events":
        from lobenv import InputError, ModelWarning
        from lobenv.data import read_events

        columns = {}
        for assignment in self.columns or ():
            field, equals, name = assignment.partition("=")
            if not equals:
                raise InputError(f"--column {assignment!r} is not of the form FIELD=NAME. Write it as in bid=BidPx.")
            columns[field.strip()] = name
        try:
            with warnings.catch_warnings(action="ignore", category=ModelWarning):
                events = read_events(files, columns=columns, signals=signals, **self._given())
        except InputError as error:
            raise InputError(_as_typed(str(error))) from None
        notes = tuple(map(_as_typed, events.notes))
        for note in notes:
            warnings.warn(note, ModelWarning, stacklevel=2)
        return replace(events, notes=notes)

    def words(self) -> list[str]:
        """The options as they are typed."""
        words = [word for name, value in self._given().items() for word in _typed(name, value)]
        return words + [word for assignment in self.columns or () for word in ("--column", assignment)]


def reads_data(command: Callable[..., None]) -> Callable[..., None]:
    """Give a command the options of `Reading`. It receives them as one keyword, `reading`."""
    options = inspect.signature(Reading).parameters

    @functools.wraps(command)
    def with_options(**given: Any) -> None:
        reading = Reading(**{name: given.pop(name) for name in options})
        command(**given, reading=reading)

    own = [parameter for parameter in inspect.signature(command).parameters.values() if parameter.name != "reading"]
    parameters = [*own, *(option.replace(kind=option.KEYWORD_ONLY) for option in options.values())]
    with_options.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    with_options.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
    return with_options
