"""A Parquet file, or a pandas or Polars data frame, as rows and columns."""

import contextlib
import re
from collections.abc import Iterator
from typing import Any

import numpy as np
import polars as pl

from lobenv.data.reading.raw_table import POLARS_FAILURES, Part, RawTable, Wanted, plain_name
from lobenv.data.reading.unpacking import Content
from lobenv.support.errors import InputError

PARQUET_ROWS = 2**19
_SAMPLE_ROWS = 100


def open_frame(content: Content) -> RawTable:
    label, frame, is_parquet = content.label, content.frame, bool(content.head)

    def collect(query: pl.LazyFrame) -> pl.DataFrame:
        try:
            return query.collect()
        except (*POLARS_FAILURES, OSError) as error:
            raise InputError(f"{label} is cut short or damaged ({error}). Make it again.") from None

    if isinstance(frame, pl.LazyFrame):
        columns = collect(frame.head(_SAMPLE_ROWS) if is_parquet else frame).get_columns()
    else:
        columns = frame.get_columns() if isinstance(frame, pl.DataFrame) else _pandas_columns(frame)
    first = tuple(str(column[0]) if column.dtype.is_numeric() else "" for column in columns if len(column))
    if not first:
        raise InputError(f"{label} has no rows. Export it again.")
    header = tuple(plain_name(column.name) for column in columns)
    if all(re.fullmatch(r"(column)?\d+", name) for name in header):  # read from a file that had no header
        header = ()
        first = tuple(
            str(column[0]) if column.dtype in (pl.String, pl.Boolean) else cell
            for column, cell in zip(columns, first, strict=True)
        )

    def parts(wanted: Wanted, word: bytes) -> Iterator[Part]:
        if not is_parquet:
            yield Part(np.arange(1, len(columns[0]) + 1), [columns[index] for index in wanted])
            return
        rows = collect(frame.select(pl.len())).item()
        for start in range(0, rows, PARQUET_ROWS):
            some = collect(frame.select(pl.nth(list(wanted) or 0)).slice(start, PARQUET_ROWS))
            content.progress.reach((start + len(some)) / rows)
            yield Part(start + np.arange(1, len(some) + 1), some.get_columns())

    def as_text(column: pl.Series) -> list[str]:
        worded = column.dtype == pl.String or isinstance(column.dtype, pl.Categorical | pl.Enum)
        return column.cast(pl.String).fill_null("").to_list() if worded else ["0"] * len(column)

    sample = list(zip(*(as_text(column.head(_SAMPLE_ROWS)) for column in columns), strict=True))
    spelled = tuple(column.name for column in columns) if header else ()
    return RawTable(label, header, first, 1, "", parts, content.progress, spelled, sample)


def _pandas_columns(frame: Any) -> list[pl.Series]:
    """Convert column by column, as Polars' own `from_pandas` needs PyArrow. An index with a meaning is a column too."""
    frame = frame.to_frame() if frame.ndim == 1 else frame
    columns = list(frame.items())
    for level, name in enumerate(frame.index.names):
        index = frame.index.get_level_values(level)
        name = "datetime" if name is None and index.dtype.kind == "M" else name
        if name is not None and name not in frame.columns:
            columns.append((name, index.to_series()))
    return [_from_pandas(column).alias(str(name)) for name, column in columns]


def _from_pandas(column: Any) -> pl.Series:
    if column.dtype.kind in "Mm" and not str(column.dtype).startswith(("date32", "date64")):
        if getattr(column.dt, "tz", None) is not None:
            return _from_pandas(column.dt.tz_convert("UTC").dt.tz_localize(None)).dt.replace_time_zone("UTC")
        return pl.Series(column.to_numpy(f"{column.dtype.kind}8[ns]"))
    values = column.to_numpy()
    if values.dtype.kind in "iub" or (values.dtype.kind == "f" and isinstance(column.dtype, np.dtype)):
        return pl.Series(values, nan_to_null=True)
    # Objects, text, categories, and numbers with a mask of missing values.
    cells = column.astype(object).where(column.notna(), None).tolist()
    if not any(hasattr(cell, "nanosecond") for cell in cells[:1]):  # Polars would drop the nanoseconds
        with contextlib.suppress(*POLARS_FAILURES, TypeError, ValueError, OverflowError):
            return pl.Series(cells)
    return pl.Series([None if cell is None else str(cell) for cell in cells], dtype=pl.String)
