"""DBN, Databento's binary encoding: a download, or a recording by the live client."""

from typing import Any

import databento_dbn
import numpy as np
import polars as pl

from lobenv.data.reading.cells import Cells
from lobenv.data.reading.times import DAY
from lobenv.data.reading.unpacking import Content
from lobenv.support.compiling import compiled
from lobenv.support.errors import InputError

_PREFIX = 8  # "DBN", the version, and the length of the metadata
_HEADER = 16  # of a record: its length in words of four bytes, its type, the publisher, the instrument and the time
_MESSAGES: dict[int, Any] = {1: databento_dbn.MBP1Msg, 10: databento_dbn.MBP10Msg}  # by record type
_SYMBOL_MAPPING = 0x16
_FIELDS = (
    *("ts_event", "ts_recv", "price", "size", "flags", "instrument_id", "publisher_id"),
    *("bid_px_00", "ask_px_00", "bid_sz_00", "ask_sz_00"),
)


def decode(content: Content) -> Cells:
    """Return the records of the book under the names of Databento's CSV. The vendor's library lays them out."""
    label, data = content.label, content.data
    start = _PREFIX + int.from_bytes(data[4:_PREFIX], "little")
    try:
        if start > len(data):
            raise ValueError("its metadata has no end")
        metadata = databento_dbn.Metadata.decode(data[:start])
        # A live recording names no schema, and has other records among those of the book.
        if metadata.schema is not None and str(metadata.schema) not in ("mbp-1", "mbp-10"):
            raise InputError(f"{label} has the schema {metadata.schema}, which is not supported. Use mbp-1 or mbp-10.")
        body = np.frombuffer(data, np.uint8, offset=start)
        starts, end = _record_starts(body)
        if end < len(body):
            cut = body[end] * np.int64(4) >= _HEADER
            fault = "the file is cut short" if cut else "not a record"
            raise InputError(f"{label}, row {len(starts) + 1}: {fault}. Download or record the file again.")
        rows, records = _book_records(label, body, starts, metadata)
        frame = pl.DataFrame(
            {name: records[name].copy() for name in _FIELDS}
            | {name: _letters(records[name]) for name in ("action", "side")}
        )
        mappings = np.flatnonzero(body[starts + 1] == _SYMBOL_MAPPING)
        if len(mappings):
            raw = b"".join(body[at : at + 4 * int(body[at])].tobytes() for at in starts[mappings])
            messages = databento_dbn.DBNDecoder().write_and_decode(data[:start] + raw)[1:]
            frame = frame.with_columns(_live_symbols(frame, rows, mappings, messages))
        elif metadata.mappings:
            frame = frame.with_columns(symbol=_mapped_symbols(frame, metadata))
    except InputError:
        raise
    except (databento_dbn.DBNError, ValueError) as error:
        raise InputError(f"{label} is cut short or damaged ({error}). Download it again.") from None
    return Cells(label, rows + 1, frame.to_dict())


@compiled
def _record_starts(body: np.ndarray) -> tuple[np.ndarray, int]:
    """Return where each whole record starts, and where the last one ends."""
    starts, count, position = np.empty(len(body) // _HEADER, np.int64), 0, 0
    while position < len(body) and _HEADER <= 4 * body[position] <= len(body) - position:
        starts[count] = position
        count, position = count + 1, position + 4 * body[position]
    return starts[:count], position


def _book_records(label: str, body: np.ndarray, starts: np.ndarray, metadata: Any) -> tuple[np.ndarray, np.ndarray]:
    """Return the numbers of the records that show the book, and those records."""
    kinds = body[starts + 1]
    kind = next((kind for kind in _MESSAGES if (kinds == kind).any()), None)
    if kind is None:
        raise InputError(f"{label} has no record of mbp-1 or mbp-10. Download one of those, or subscribe to it live.")
    layout = np.dtype(_MESSAGES[kind]._dtypes + [("ts_out", "u8")] * metadata.ts_out)
    lengths, chosen = 4 * body[starts].astype(np.int64), kinds == kind
    misfits = np.flatnonzero((chosen | (metadata.schema is not None and kinds < 0x15)) & (lengths != layout.itemsize))
    if misfits.size:
        raise InputError(f"{label}, row {misfits[0] + 1}: not a record of mbp-{kind}. Download the file again.")
    return np.flatnonzero(chosen), (body if chosen.all() else body[np.repeat(chosen, lengths)]).view(layout)


def _letters(codes: np.ndarray) -> pl.Series:
    return pl.Series([chr(code) for code in range(256)]).gather(codes.view(np.uint8).astype(np.uint32))


def _mapped_symbols(frame: pl.DataFrame, metadata: Any) -> pl.Series:
    """Look up each record's symbol: an instrument's number holds for a span of days."""
    symbols = [
        (interval["symbol"], interval["start_date"], interval["end_date"], symbol)
        for symbol, intervals in metadata.mappings.items()
        for interval in intervals
    ]
    schema = {"number": pl.String, "start": pl.Date, "end": pl.Date, "symbol": pl.String}
    spans = pl.DataFrame(symbols, schema=schema, orient="row")
    day = (pl.col("ts_recv") // DAY).cast(pl.Int32).cast(pl.Date)
    keys = frame.select(number=pl.col("instrument_id").cast(pl.String), day=day)
    named = keys.unique().join(spans, on="number").filter(pl.col("day").is_between("start", "end", closed="left"))
    found = keys.join(named.unique(["number", "day"]), on=["number", "day"], how="left", maintain_order="left")
    return found.select(pl.coalesce("symbol", "number")).to_series()


def _live_symbols(frame: pl.DataFrame, rows: np.ndarray, mapping_rows: np.ndarray, messages: list[Any]) -> pl.DataFrame:
    """Give each record the contract's own symbol and the symbol that was asked for, by the latest mapping above it."""
    mappings = pl.DataFrame(
        {
            "row": mapping_rows,
            "instrument_id": pl.Series([message.instrument_id for message in messages], dtype=pl.UInt32),
            "symbol": [message.stype_out_symbol for message in messages],
            "requested": [message.stype_in_symbol for message in messages],
        }
    )
    found = frame.select("instrument_id", row=rows).join_asof(
        mappings, on="row", by="instrument_id", check_sortedness=False
    )
    return found.select(pl.coalesce(name, pl.col("instrument_id").cast(pl.String)) for name in ("symbol", "requested"))
