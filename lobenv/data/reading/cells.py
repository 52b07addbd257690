"""The meaning of cells: numbers and words. A cell that has none is refused, with its row."""

import copy
from collections import Counter
from collections.abc import Collection, Iterable, Mapping
from typing import NoReturn, Protocol

import numpy as np
import polars as pl

from lobenv.data.reading.raw_table import Part, RawTable
from lobenv.data.reading.unpacking import ReadProgress, check_room
from lobenv.support.errors import InputError

_BYTES_PER_ROW = 400  # the most that a row needs on its way to the table of events

_NOTHING, _LEAST_MARKED = ["NAN", "NULL", "NONE", "NA", "N/A", "#N/A", "#N/A N/A", "\\N"], 10
_WITH_DECIMAL_POINT = r"^[-+]?([1-9]\d{0,2}(,\d{3})+|\d*)(\.\d*)?([eE][-+]?\d+)?$"
_WITH_DECIMAL_COMMA = r"^[-+]?([1-9]\d{0,2}(\.\d{3})+|\d*)(,\d*)?([eE][-+]?\d+)?$"


class RowFilter(Protocol):
    """Drops rows from each block as it is read. Every kept row has the `word`, and one that `narrows` may drop most."""

    @property
    def word(self) -> bytes: ...
    @property
    def narrows(self) -> bool: ...
    def __call__(self, cells: "Cells") -> None: ...


class Cells:
    """Some columns of a table, under the reader's own names. `left_out` counts the dropped rows, by reason."""

    def __init__(self, label: str, lines: np.ndarray, columns: Mapping[str, pl.Series], separator: str = "") -> None:
        self.label = label
        self.lines = lines
        self.left_out: Counter[str] = Counter()
        self._columns = dict(columns)
        self._separator = separator
        self._decimal_comma: bool | None = None
        self._numeric: Collection[str] = ()
        self._signals: Mapping[str, str] = {}  # the name of each one's column

    @classmethod
    def load(
        cls,
        table: RawTable,
        positions: Mapping[str, int],
        words: Collection[str] = (),
        exact: Collection[str] = (),
        sieve: RowFilter | None = None,
    ) -> "Cells":
        """Load columns as numbers, but for `words`, and for `exact`, times with more digits than a float holds."""
        wanted: dict[int, type[pl.DataType]] = {}
        for name, position in positions.items():
            if position in wanted:
                raise InputError(f"{table.label}: {name} shares its column with another field. Correct `columns`.")
            if name in exact:
                wanted[position] = pl.Int64 if table.first[position].isdigit() else pl.String
            else:
                wanted[position] = pl.String if name in words else pl.Float64
        signals = {name: f"the signal {name!r}" for name in table.signals}
        positions = {**positions, **{signals[name]: position for name, position in table.signals.items()}}
        wanted = dict.fromkeys(table.signals.values(), pl.Float64) | wanted

        def named(part: Part) -> Cells:
            loaded = dict(zip(wanted, part.columns, strict=True))
            columns = {name: _plain(table.label, name, loaded[at], name in words) for name, at in positions.items()}
            cells = cls(table.label, part.lines, columns, table.separator)
            cells._numeric, cells._signals = [name for name in positions if name not in words], signals
            cells.left_out["other_instruments"] = part.passed
            return cells

        word = sieve.word if sieve and positions.keys() & {"instrument", "symbol"} else b""
        return cls.joined(map(named, table.parts(wanted, word)), table.progress, sieve)

    @staticmethod
    def joined(parts: Iterable["Cells"], progress: ReadProgress, sieve: RowFilter | None) -> "Cells":
        """Sift each part but the last as it comes, and refuse a file whose rows would not fit in memory."""
        kept: list[Cells] = []
        rows = 0
        for part in parts:
            if kept:
                if sieve:
                    sieve(kept[-1])
                rows += len(kept[-1])
                # Where nothing is chosen, the rest of the file will be much like its start.
                expected = rows if sieve and sieve.narrows else max(rows, rows / progress.share / 2)
                check_room(part.label, expected * _BYTES_PER_ROW)
            kept.append(part)
        cells = kept[-1]
        if len(kept) > 1:
            frames = [pl.DataFrame(part._columns) for part in kept]
            cells._columns = pl.concat(frames, how="diagonal_relaxed", rechunk=False).to_dict()
            cells.lines = np.concatenate([part.lines for part in kept])
            cells.left_out = sum((part.left_out for part in kept), Counter())
        return cells

    def __contains__(self, name: str) -> bool:
        return name in self._columns

    def __getitem__(self, name: str) -> pl.Series:
        return self._columns[name]

    def __len__(self) -> int:
        return len(self.lines)

    @property
    def rows_read(self) -> int:
        return len(self) + self.left_out.total()

    @property
    def has_signals(self) -> bool:
        return bool(self._signals)

    def signal_rows(self) -> list[np.ndarray]:
        """For each signal, mark the rows that give it a value."""
        values = (self._columns[name].cast(pl.Float64, strict=False) for name in self._signals.values())
        return [column.is_finite().fill_null(False).to_numpy() for column in values]

    def sliced(self, rows: slice) -> "Cells":
        some = copy.copy(self)
        some.lines, some._columns = self.lines[rows], {name: cells[rows] for name, cells in self._columns.items()}
        return some

    def keep(self, rows: np.ndarray, reason: str) -> None:
        self.left_out[reason] += int(np.count_nonzero(~rows))
        self.lines = self.lines[rows]
        self._columns = {name: column.filter(rows) for name, column in self._columns.items()}
        for name, column in self._columns.items():
            if column.dtype == pl.String and not rows.all():
                self._columns[name] = column + ""  # a copy, as filtered text holds on to that of the dropped rows

    def require(self, good: np.ndarray | pl.Series, name: str, expected: str) -> None:
        """Refuse the first cell of a column that is not `good`."""
        if not good.all():
            self.refuse(int(np.argmin(np.asarray(good))), name, f"{expected}. Correct or remove the row.")

    def words(self, name: str, *, upper: bool = True) -> pl.Series:
        text = self._columns[name].cast(pl.String).fill_null("").str.strip_chars(' \t\xa0"')
        return text.str.to_uppercase() if upper else text

    def codes(self, name: str) -> np.ndarray:
        """Turn words into numbers, for a reader that only asks whether two are the same."""
        return self._columns[name].cast(pl.String).hash().to_numpy().astype(np.uint32)

    def choices(self, name: str, meanings: Mapping[str, int]) -> np.ndarray:
        """Translate a column of keywords, in any letter case."""
        values = self.words(name).replace_strict(meanings, default=None, return_dtype=pl.Int8)
        listed = ", ".join(word for word in meanings if word and word.isascii())
        self.require(values.is_not_null(), name, f"not one of {listed}")
        return values.to_numpy()

    def numbers(self, name: str, *, optional: bool = False) -> np.ndarray:
        """Return finite floats, and NaN for an empty cell where the column is `optional`."""
        column = self._columns[name]
        if optional and self._separator and column.dtype in (pl.String, pl.Float64):
            # A database writes a word in every empty cell. One such cell alone is more likely a fault.
            marked = self.words(name).is_in(_NOTHING) if column.dtype == pl.String else column.is_nan().fill_null(False)
            if marked.sum() >= _LEAST_MARKED:
                column = self._columns[name] = column.set(marked, None)
        if not column.dtype.is_numeric():
            column = self.digits(name)
        if column.dtype == pl.Int64 and not column.has_nulls():  # in one pass, and with nothing to check
            return np.concatenate([chunk.to_numpy() for chunk in column.get_chunks()], dtype=np.float64)
        values = column.cast(pl.Float64, strict=False).to_numpy()
        good = np.isfinite(values)
        if optional:
            good |= column.is_null().to_numpy()
            if not self._separator and column.dtype.is_float():
                good |= np.isnan(values)  # how binary formats mark a missing float
        self.require(good, name, "not a number")
        return values

    def sizes(self, name: str, *, optional: bool = False) -> np.ndarray:
        if self._columns[name].dtype == pl.Float32:  # by way of text, so that 0.7 stays 0.7
            self._columns[name] = self._columns[name].cast(pl.String).cast(pl.Float64)
        values = self.numbers(name, optional=optional)
        self.require(~(values < 0), name, "but a size cannot be negative")
        return values

    def signals(self, time: np.ndarray, order: np.ndarray | slice = slice(None)) -> dict[str, pl.DataFrame]:
        """The times and values of the user's signals, in `order`. An empty cell or NaN gives no row."""
        found = {}
        for signal, name in self._signals.items():
            column = self._columns[name]
            if column.dtype == pl.String:
                self._columns[name] = column.set(self.words(name).is_in(["NAN", "-NAN"]), None)
            elif column.dtype.is_float() or column.dtype == pl.Boolean:
                self._columns[name] = column.cast(pl.Float64).fill_nan(None)
            values = self.numbers(name, optional=True)
            found[signal] = pl.DataFrame({"time": time[order], "value": values[order]}).drop_nans()
        return found

    def refuse(self, row: int, name: str, reason: str) -> NoReturn:
        cell = self._columns[name].slice(row, 1).cast(pl.String)[0]
        shown = "empty" if cell is None else f"{cell!r:.60}"
        raise InputError(f"{self.label}, row {self.lines[row]}: {name} is {shown}, {reason}")

    def _trimmed(self, name: str) -> pl.Series:
        text = self._columns[name].cast(pl.String).str.replace_all(r"""^["\s]+|["\s]+$""", "")
        text = text.str.replace_all(r"[\s'](\d{3})", "$1").str.replace("−", "-", literal=True)
        return text.replace("", None)

    def digits(self, name: str) -> pl.Series:
        """Respell a column of numbers with a decimal point and no grouping."""
        text = self._trimmed(name)
        if self._decimal_comma is None:
            self._decimal_comma = self._has_decimal_commas()
        pattern, grouping = (_WITH_DECIMAL_COMMA, ".") if self._decimal_comma else (_WITH_DECIMAL_POINT, ",")
        self.require(text.str.contains(pattern).fill_null(True), name, "not a number as this file writes them")
        return text.str.replace_all(grouping, "", literal=True).str.replace(",", ".", literal=True)

    def _has_decimal_commas(self) -> bool:
        """Decide for the whole file, from the cells that can be read in one way only."""
        points = commas = 0
        doubtful: tuple[int, str] | None = None
        for name in self._numeric:
            if self._columns[name].dtype != pl.String:
                continue
            text = self._trimmed(name).fill_null("")
            point, comma = text.str.contains(_WITH_DECIMAL_POINT), text.str.contains(_WITH_DECIMAL_COMMA)
            points += int((point & ~comma).sum())
            commas += int((comma & ~point).sum())
            either = point & comma & text.str.contains("[,.]" if self._separator == ";" else ",")
            if doubtful is None and either.any():
                doubtful = int(either.arg_true()[0]), name
        if doubtful and not points and not commas:
            self.refuse(*doubtful, "which may be thousands or decimals. Save with commas between fields only.")
        return commas > points


def _plain(label: str, name: str, column: pl.Series, is_word: bool) -> pl.Series:
    if isinstance(column.dtype, pl.Categorical | pl.Enum):
        return column.cast(pl.String)
    if is_word and isinstance(column.dtype, pl.List) and not column.explode().dtype.is_nested():
        return column.cast(pl.List(pl.String)).list.join(",")
    if column.dtype.is_nested() or column.dtype in (pl.Binary, pl.Object):
        raise InputError(f"{label}: {name} has the type {column.dtype}. Store numbers or text.")
    return column
