"""The meaning of cells: numbers, times and words. A cell that has none is refused, with its row."""

from collections.abc import Collection, Mapping
from typing import NoReturn

import numpy as np
import polars as pl

from lobenv.data.reading.raw_table import RawTable
from lobenv.support.errors import InputError

SECOND = 10**9
TIME_UNITS = {"s": SECOND, "ms": 10**6, "us": 10**3, "ns": 1}
_LAST_SECOND = 7_258_118_400  # the year 2200, well inside 64 bits of nanoseconds
_PLAUSIBLE_SECONDS = (631_152_000, 4_102_444_800)  # 1990 to 2100: narrow enough to tell the unit

_WITH_DECIMAL_POINT = r"^[-+]?([1-9]\d{0,2}(,\d{3})+|\d*)(\.\d*)?([eE][-+]?\d+)?$"
_WITH_DECIMAL_COMMA = r"^[-+]?([1-9]\d{0,2}(\.\d{3})+|\d*)(,\d*)?([eE][-+]?\d+)?$"
_DATES = ("%Y-%m-%d", "%Y/%m/%d", "%Y.%m.%d", "%Y%m%d", "%d.%m.%Y", "%d/%m/%Y", "%m/%d/%Y", "%d-%m-%Y", "%m-%d-%Y")
_NAMED_MONTHS = ("%d %B %Y", "%d-%B-%Y", "%B %d, %Y")
_CLOCKS = ("T%H:%M:%S%.f%#z", " %H:%M:%S%.f%#z", "T%H:%M:%S%.f", " %H:%M:%S%.f", " %I:%M:%S%.f %p")
_SPELLINGS = [date + clock for date in _DATES + _NAMED_MONTHS for clock in _CLOCKS]


class Cells:
    """Some columns of a table, under the reader's own names."""

    def __init__(self, label: str, lines: np.ndarray, columns: Mapping[str, pl.Series], separator: str = "") -> None:
        self.label = label
        self.lines = lines
        self._columns = dict(columns)
        self._separator = separator
        self._decimal_comma: bool | None = None
        self._numeric: Collection[str] = ()

    @classmethod
    def load(
        cls, table: RawTable, positions: Mapping[str, int], words: Collection[str] = (), exact: str = ""
    ) -> "Cells":
        """Load columns as numbers, but for `words`, and for `exact`, a time with more digits than a float holds."""
        wanted: dict[int, type[pl.DataType]] = {}
        for name, position in positions.items():
            if position in wanted:
                raise InputError(f"{table.label}: {name} shares its column with another field. Correct `columns`.")
            if name == exact:
                wanted[position] = pl.Int64 if table.first[position].isdigit() else pl.String
            else:
                wanted[position] = pl.String if name in words else pl.Float64
        cells = cls(table.label, table.lines, dict(zip(positions, table.load(wanted), strict=True)), table.separator)
        for name, column in cells._columns.items():
            if column.dtype.is_nested() or column.dtype == pl.Binary:
                raise InputError(f"{table.label}: {name} has the type {column.dtype}. Store numbers or text.")
        cells._numeric = [name for name in positions if name not in words]
        return cells

    def __contains__(self, name: str) -> bool:
        return name in self._columns

    def __len__(self) -> int:
        return len(self.lines)

    def keep(self, rows: np.ndarray) -> None:
        self.lines = self.lines[rows]
        self._columns = {name: column.filter(rows) for name, column in self._columns.items()}

    def require(self, good: np.ndarray | pl.Series, name: str, expected: str) -> None:
        """Refuse the first cell of a column that is not `good`."""
        if not good.all():
            self._refuse(int(np.argmin(np.asarray(good))), name, f"{expected}. Correct or remove the row.")

    def words(self, name: str) -> pl.Series:
        return self._columns[name].cast(pl.String).fill_null("").str.strip_chars(' \t\xa0"').str.to_uppercase()

    def codes(self, name: str) -> np.ndarray:
        """Number the distinct words of a column, for a reader that only asks whether two are the same."""
        column = self._columns[name].cast(pl.String).fill_null("")
        return column.cast(pl.Enum(column.unique())).to_physical().to_numpy()

    def choices(self, name: str, meanings: Mapping[str, int]) -> np.ndarray:
        """Translate a column of keywords, in any letter case."""
        values = self.words(name).replace_strict(meanings, default=None, return_dtype=pl.Int8)
        self.require(values.is_not_null(), name, f"not one of {', '.join(filter(None, meanings))}")
        return values.to_numpy()

    def numbers(self, name: str, *, optional: bool = False) -> np.ndarray:
        """Return finite floats, and NaN for an empty cell where the column is `optional`."""
        column = self._columns[name]
        if not column.dtype.is_numeric():
            column = self._digits(name)
        values = column.cast(pl.Float64, strict=False).to_numpy()
        good = np.isfinite(values)
        if optional:
            good |= column.is_null().to_numpy()
            if not self._separator and column.dtype.is_float():
                good |= np.isnan(values)  # how binary formats mark a missing float
        self.require(good, name, "not a number")
        return values

    def sizes(self, name: str, *, optional: bool = False) -> np.ndarray:
        values = self.numbers(name, optional=optional)
        self.require(~(values < 0), name, "but a size cannot be negative")
        return values

    def times(self, name: str, unit: str | None, timezone: str) -> np.ndarray:
        """Return nanoseconds since 1970 in UTC. A date with no offset is in `timezone`."""
        column = self._columns[name]
        if column.dtype == pl.String and column.head(100).str.contains(":", literal=True).any():
            column = self._dates(name)
        if not isinstance(column.dtype, pl.Datetime):
            return self._epoch_times(name, unit)
        self.require(column.dt.year().is_between(1970, 2199).fill_null(False), name, "not a time from 1970 to 2199")
        if column.dtype.time_zone is None:
            column = column.dt.replace_time_zone(timezone, ambiguous="null", non_existent="null")
            self.require(column.is_not_null(), name, f"which the clocks of {timezone} skip or repeat")
        return column.dt.epoch("ns").to_numpy()

    def _refuse(self, row: int, name: str, reason: str) -> NoReturn:
        cell = self._columns[name].slice(row, 1).cast(pl.String)[0]
        shown = "empty" if cell is None else f"{cell!r:.60}"
        raise InputError(f"{self.label}, row {self.lines[row]}: {name} is {shown}, {reason}")

    def _trimmed(self, name: str) -> pl.Series:
        text = self._columns[name].cast(pl.String).str.replace_all(r"""^["\s]+|["\s]+$""", "")
        text = text.str.replace_all(r"[\s'](\d{3})", "$1").str.replace("−", "-", literal=True)
        return text.replace("", None)

    def _digits(self, name: str) -> pl.Series:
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
            self._refuse(*doubtful, "which may be thousands or decimals. Save with commas between fields only.")
        return commas > points

    def _epoch_times(self, name: str, unit: str | None) -> np.ndarray:
        rough = self.numbers(name)
        if unit is None:
            low, high = _PLAUSIBLE_SECONDS
            fitting = [key for key, size in TIME_UNITS.items() if low <= rough[0] / (SECOND / size) < high]
            if not fitting:
                self._refuse(0, name, "which is no time since 1970 in a known unit. Give `time_unit`.")
            unit = fitting[0]
            seconds = rough / (SECOND / TIME_UNITS[unit])
            self.require((seconds >= low) & (seconds < high), name, f"not in {unit} since 1970 as the first row is")
        scale = TIME_UNITS[unit]
        self.require((rough >= 0) & (rough < _LAST_SECOND * (SECOND / scale)), name, f"out of range for {unit}")
        column = self._columns[name]
        if column.dtype.is_integer():
            return column.cast(pl.Int64).to_numpy() * scale
        text = column.cast(pl.String) if column.dtype.is_numeric() else self._digits(name)
        # A spreadsheet keeps six digits of a long number, which leaves hours between distinct times.
        if rough[0] * scale > _PLAUSIBLE_SECONDS[0] * SECOND and text.str.contains(r"^\d(\.\d{0,7})?[eE]").all():
            self._refuse(0, name, "which has lost its last digits. Use the file as the vendor wrote it.")
        exact = text.cast(pl.Decimal(38, 9), strict=False)
        self.require(exact.is_not_null(), name, "not a time")
        return (exact.to_physical() // (SECOND // scale)).cast(pl.Int64).to_numpy()

    def _dates(self, name: str) -> pl.Series:
        text = self._columns[name].str.strip_chars(' \t"').str.to_uppercase()
        text = text.str.replace(r"(:\d\d),(\d)", "$1.$2").str.replace(r" ?(UTC|GMT)$", "Z")

        def parse(cells: pl.Series, spelling: str) -> pl.Series:
            return cells.str.to_datetime(spelling, time_unit="ns", strict=False, cache=False)

        # Nanoseconds wrap round for a year far from ours, such as a year of two digits.
        self.require(text.str.contains(r"^[^:]*(19[7-9]|2[01]\d)\d").fill_null(False), name, "not a date with its year")
        readings = [parse(text, spelling) for spelling in _SPELLINGS if not parse(text[:1], spelling).has_nulls()]
        if not readings:
            self._refuse(0, name, "not a known spelling of a time. Write it as 2024-01-31T09:30:00.250Z.")
        best, *others = sorted(readings, key=pl.Series.null_count)
        self.require(best.is_not_null(), name, "not a time as the first row writes it")
        if any(not other.has_nulls() and not other.equals(best) for other in others):
            self._refuse(0, name, "which may have the day or the month first. Write dates as 2024-01-31.")
        return best
