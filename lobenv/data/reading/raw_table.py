"""Rows and columns, and how they are found in a CSV file. Cells get their meaning in `cells`."""

import csv
import re
import unicodedata
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import chain, islice
from typing import Literal, NamedTuple

import numpy as np
import polars as pl

from lobenv.data.reading.rows import count_of, has_word, rectangle, text_blocks
from lobenv.data.reading.unpacking import Content, ReadProgress
from lobenv.support.errors import InputError

_HEAD_LINES = 100
_HEAD_BYTES = 2**20
# A row ends at a line end outside a quoted cell. A quotation mark that is no cell's, as in a title, is plain text.
_ROW = re.compile(rb'(?:(?<![^\s,;|])"(?:[^"]|"")*+"(?= *[\n\t,;|]| *$)|[^\n])*+\n?')
_NUMBER_LIKE = re.compile(r"[-+−(]?[.,]?\d[\d\s.,:/+\-−eEDTZ')]*")
POLARS_FAILURES = (pl.exceptions.PolarsError, pl.exceptions.PanicException)

Wanted = Mapping[int, type[pl.DataType]]


class Part(NamedTuple):
    """Some rows, with each one's number in the file. `passed` counts rows beside them that were not parsed."""

    lines: np.ndarray
    columns: list[pl.Series]
    passed: int = 0


@dataclass(frozen=True)
class RawTable:
    """A rectangle of cells.

    `header` is the plain names of the columns, or empty. `first` is the first row of data, as text, and
    `first_line` its number. `parts` can be called once. It gives columns by position, in the types asked for or else as
    the file has them, and may pass over rows that lack the word that it is given.
    `signals` is the position of each of the user's signals that the table holds. `spelled` is the header as the file
    writes it, and `sample` the first rows, as text.
    """

    label: str
    header: tuple[str, ...]
    first: tuple[str, ...]
    first_line: int
    separator: str
    parts: Callable[[Wanted, bytes], Iterator[Part]]
    progress: ReadProgress
    spelled: tuple[str, ...]
    sample: Sequence[Sequence[str]]
    signals: Mapping[str, int] = field(default_factory=dict)

    def count_rows(self) -> int:
        return sum(len(part.lines) for part in self.parts({}, b""))

    def position(self, name: str) -> int | None:
        name = plain_name(name)
        if self.header.count(name) > 1:
            raise InputError(f"{self.label} has {self.header.count(name)} columns named {name!r}. Rename the others.")
        return self.header.index(name) if name in self.header else None


def plain_name(name: str) -> str:
    """Reduce a column's name to letters and digits, so that `Bid Size` is `bid_size`."""
    return re.sub(r"[\W_]", "", unicodedata.normalize("NFKC", name)).casefold()


def is_number_like(cell: str) -> bool:
    return _NUMBER_LIKE.fullmatch(cell) is not None


def open_csv(content: Content, known_names: Collection[str]) -> RawTable:
    """Find the table in a file. Of several rows above the data, the header is the one with most `known_names`."""
    label, blocks = content.label, text_blocks(content, known_names)
    data = next(blocks)
    head = [row[0] for row in islice(_ROW.finditer(data, 0, _HEAD_BYTES), _HEAD_LINES)]
    separator, rows = _split_head([line.decode(errors="replace") for line in head], known_names)
    spelled, start = _find_header(rows, known_names)
    header = list(map(plain_name, spelled))
    if start == len(rows):
        raise InputError(f"{label} has no row of quotes, trades or signals in its first {_HEAD_LINES} lines. Check it.")

    first, above = rows[start], b"".join(head[:start])
    width, first_line = len(first), count_of(above) + 1
    if any(header[width:]) or any(first[len(header or first) :]):
        raise InputError(
            f"{label}, row {first_line}: {width} fields, but the header has {len(header)}. Repair or remove the row."
        )
    bodies = chain([data[len(above) :]], blocks)

    # A data frame's index, saved as a first column with no name, is not part of the vendor's layout.
    skip = int(bool(header) and header[0] in ("", "unnamed0"))
    end = width
    while not first[end - 1] and not any(header[end - 1 :]):
        end -= 1

    sample = [row for row in rows[start:] if len(row) == width]

    def parse(body: bytes, rows: int, wanted: Wanted, encoding: Literal["utf8", "utf8-lossy"]) -> list[pl.Series]:
        schema = {str(index): wanted.get(index - skip, pl.String) for index in range(width)}
        names = [str(index + skip) for index in wanted]
        scan = pl.scan_csv(body, has_header=False, separator=separator, schema=schema, encoding=encoding)
        frame = scan.select(names).collect(engine="in-memory")
        if frame.height != rows:
            raise pl.exceptions.ComputeError("the quotation marks do not pair up")
        return frame.get_columns()

    def load(body: bytes, lines: np.ndarray, wanted: Wanted) -> list[pl.Series]:
        # Whole numbers parse faster, so a column that starts with them is tried as such first.
        quick: Wanted = {
            index: pl.Int64 if dtype == pl.Float64 and all(row[index + skip].isdigit() for row in sample) else dtype
            for index, dtype in wanted.items()
        }
        # Beside semicolons a point may group thousands, which only the text shows.
        as_text: Wanted = dict.fromkeys(wanted, pl.String)
        for attempt in [as_text] if separator == ";" else [quick, wanted, as_text]:
            try:
                return parse(body, len(lines), attempt, "utf8" if attempt is quick else "utf8-lossy")
            except POLARS_FAILURES:
                continue
        line = lines[0] + body.count(b"\n", 0, max(body.find(b'"'), 0))
        raise InputError(f"{label}, row {line} or later: a quotation mark is out of place. Save the file as CSV again.")

    def parts(wanted: Wanted, word: bytes) -> Iterator[Part]:
        line = first_line
        for body in bodies:
            count, passed, top = count_of(body), 0, body[: body.find(b"\n") + 1]
            can_pass = line > first_line and body.endswith(b"\n") and top.strip(b" ,;\t\n") and top.count(b'"') % 2 == 0
            if word and can_pass and not has_word(body, word):
                body, passed = top, count - 1
            if b'"' in body and b' "' in body:  # Polars takes a quotation mark for one only if it starts its field
                body = re.sub(rb' *("[^"]*") *', rb"\1", body)
            body, lines = rectangle(label, body, separator, width, line)
            if len(lines):
                yield Part(lines, load(body, lines, wanted) if wanted else [], passed)
            line += count

    names, cells, spellings = (tuple(row[skip:end]) for row in (header, first, spelled))
    shown = [row[skip:end] for row in sample]
    return RawTable(label, names, cells, first_line, separator, parts, content.progress, spellings, shown)


def _split_head(lines: list[str], known_names: Collection[str]) -> tuple[str, list[list[str]]]:
    """Split at the separator that gives a header, or most rows of data. Commas go last: they occur in numbers."""

    def split(line: str, separator: str) -> list[str]:
        try:
            return [cell.strip() for cell in next(csv.reader([line], delimiter=separator, skipinitialspace=True))]
        except csv.Error:
            return []

    def merit(rows: list[list[str]]) -> tuple[bool, int, int]:
        header, start = _find_header(rows, known_names)
        return sum(plain_name(name) in known_names for name in header) >= 2, sum(map(_is_data, rows)), -start

    splits = [(mark, [split(line, mark) if mark in line else [] for line in lines]) for mark in "\t;|,"]
    return max(splits, key=lambda pair: merit(pair[1]))


def _find_header(rows: list[list[str]], known_names: Collection[str]) -> tuple[list[str], int]:
    """Return the names of the columns, if any, and the first row of data."""
    start = next((index for index, row in enumerate(rows) if _is_data(row)), len(rows))
    least = 3 if start < len(rows) and sum(map(bool, rows[start])) > 3 else 2
    named = (index for index in range(start) if 1 + sum(map(bool, rows[index][1:])) >= least)  # an index has no name
    titles = {index: list(map(plain_name, rows[index])) for index in named}
    known = {index: sum(name in known_names for name in names) for index, names in titles.items()}
    if not titles:
        return [], start
    at = max(reversed(titles), key=known.__getitem__)
    if known[at]:  # below a header one number is enough: the row may be a signal's, or may be damaged
        start = next((index for index in range(at + 1, start) if any(map(is_number_like, rows[index]))), start)
    return rows[at], start


def _is_data(row: list[str]) -> bool:
    numbered_columns = [cell for cell in row if cell] == [str(index) for index in range(sum(map(bool, row)))]
    return len(row) >= 3 and sum(map(is_number_like, row[:20])) >= 2 and not numbered_columns
