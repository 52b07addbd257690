"""Keeping the one instrument and the one venue that the user chose, or that a file holds."""

import re
from collections.abc import Callable, Iterable

import numpy as np
import polars as pl

from lobenv.data.reading.cells import Cells
from lobenv.data.reading.feed import Options
from lobenv.support.errors import InputError

# On the US tape a small letter marks a preferred share, a right or a warrant: BCpC is not BCPC.
_CASED_TICKER = r"^[A-Z][A-Z.]*(p[A-Z.]*w?|rw?|w)$"
_MOST_NAMES = 50


class NotChosen(Exception):
    """A file has no row of the instrument or the venue that the user chose with `option`. It has the `names`."""

    def __init__(self, option: str, names: list[str], rows: int, whole: bool = True) -> None:
        self.option = option
        self.names = names
        self.rows = rows
        self.whole = whole  # or else the names are a sample


def ticker(name: str) -> str:
    """An instrument's name in capitals, unless its small letters have a meaning."""
    return name if re.match(_CASED_TICKER, name) else name.upper()


def tickers(cells: Cells, column: str) -> pl.Series:
    names = cells.words(column, upper=False)
    return names.zip_with(names.str.contains(_CASED_TICKER), names.str.to_uppercase())


def check_instrument(name: str, options: Options, count_rows: Callable[[], int]) -> str:
    """Pass on the instrument that a file's name shows, unless the user chose another."""
    if name and options.instrument not in (None, ticker(name)):
        raise NotChosen("instrument", [ticker(name)], count_rows())
    return ticker(name)


def is_named_in(instrument: str, path: str) -> bool:
    """Say whether a file or a folder above it has the instrument as a word of its name."""
    spelled = r"[\W_]?".join(map(re.escape, re.split(r"[\W_]", instrument)))
    return re.search(rf"(?<![^\W_]){spelled}(?![^\W_])", path, re.IGNORECASE) is not None


def keep_chosen(cells: Cells, option: str, choice: str | None, names: pl.Series, *aliases: pl.Series) -> str:
    """Keep the rows of the chosen instrument or venue, known by its name or an alias, and return its name."""
    if choice is not None:
        chosen = np.logical_or.reduce([(column == choice).to_numpy() for column in (names, *aliases)])
        if not chosen.any():
            raise NotChosen(
                option,
                names.unique().to_list(),
                cells.rows_read,
                whole=not cells.left_out["other_instruments"] or option == "venue",
            )
        cells.keep(chosen, f"other_{option}s")
        names = names.filter(chosen)
    strangers = (names != names[0]).arg_true()
    if len(strangers):
        other_fix = " If each row is the best quote of all venues, give `venue='all'`." if option == "venue" else ""
        raise InputError(
            f"{cells.label}, row {cells.lines[strangers[0]]}: the {option} is {names[strangers[0]]!r}, but it was "
            f"{names[0]!r} above. Choose one with `{option}`: {list_names(names.unique())}, or any that comes later "
            f"in the file.{other_fix}"
        )
    return names[0]


def list_names(names: Iterable[str]) -> str:
    distinct = sorted(set(names))
    more = f" and {len(distinct) - _MOST_NAMES} more" if len(distinct) > _MOST_NAMES else ""
    return ", ".join(map(repr, distinct[:_MOST_NAMES])) + more
