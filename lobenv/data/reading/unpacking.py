"""From the paths and data frames that a user gives to the contents of each."""

import bz2
import gzip
import io
import lzma
import os
import re
import sys
import zipfile
import zlib
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path, PurePath
from typing import TYPE_CHECKING, Any, TypeAlias

import polars as pl
import zstandard

from lobenv.support.errors import InputError
from lobenv.support.files import PathLike

if TYPE_CHECKING:
    import pandas as pd

Source: TypeAlias = "PathLike | pl.DataFrame | pl.LazyFrame | pd.DataFrame"
Sources: TypeAlias = "Source | Iterable[Source]"

MAX_BYTES = 8 * 2**30
_MAX_NESTING = 3
_DATA_SUFFIXES = (".csv", ".tsv", ".txt", ".parquet", ".pq", ".dbn", ".gz", ".zst", ".zip", ".bz2", ".xz")
_OPENERS: dict[bytes, Callable[[io.BytesIO], Any]] = {b"\x1f\x8b": gzip.open, b"BZh": bz2.open, b"\xfd7zXZ": lzma.open}
_ZSTD_MAGIC = re.compile(rb"\x28\xb5\x2f\xfd|[\x50-\x5f]\x2a\x4d\x18")  # a frame, or a skippable one
_DAMAGE = (
    *(EOFError, OSError, ValueError, RuntimeError),
    *(zipfile.BadZipFile, zlib.error, lzma.LZMAError, zstandard.ZstdError),
)


@dataclass(frozen=True)
class Content:
    """One file, unpacked, or else a data `frame`. `name` differs from the path's where the file came out of a zip."""

    path: Path
    name: str
    data: bytes
    frame: Any = None

    @property
    def label(self) -> str:
        return str(self.path) if self.name == self.path.name else f"{self.path} ({self.name})"


def list_sources(paths: Any) -> list[Path | Content]:
    """Expand folders to the data files under them, and name each file once. A data frame needs no unpacking."""
    files: dict[str, Path | Content] = {}
    if isinstance(paths, Mapping):
        paths = paths.values()
    several = isinstance(paths, Iterable) and not isinstance(paths, str | bytes) and not _is_frame(paths)
    for number, given in enumerate(paths if several else [paths], 1):
        if _is_frame(given):
            name = f"data frame {number}"
            files[name] = Content(Path(name), name, b"", given)
            continue
        if not isinstance(given, str | os.PathLike):
            raise InputError(
                f"paths holds {given!r:.60}, which is not a path. Give files, folders, or pandas or Polars data frames."
            )
        path = Path(given).expanduser()
        found = [path]
        if os.path.isdir(path):
            found = sorted(file for file in path.rglob("*") if file.is_file() and _is_data(file.relative_to(path)))
            if not found:
                raise InputError(f"{path} holds no file that ends in {', '.join(_DATA_SUFFIXES)}. Name the files.")
        files.update((os.path.realpath(file), file) for file in found)
    if not files:
        raise InputError("paths is empty. Give at least one file or folder.")
    return list(files.values())


def unpack(path: Path | Content) -> list[Content]:
    """Read a file, and undo whatever compression its first bytes show."""
    if isinstance(path, Content):
        return [path]
    try:
        with open(path, "rb") as file:
            data = _read_within_limit(file, path)
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Check the path.") from None
    if not data:
        raise InputError(f"{path} is empty. Download or export it again.")
    try:
        return list(_layers(Content(path, path.name, data), _MAX_NESTING))
    except InputError:
        raise
    except _DAMAGE as error:
        raise InputError(f"{path} is cut short or damaged ({error}). Download it again.") from None


def _is_frame(source: Any) -> bool:
    pandas = sys.modules.get("pandas")  # whoever has one of its frames has imported it
    return isinstance(source, pl.DataFrame | pl.LazyFrame) or (
        pandas is not None and isinstance(source, pandas.DataFrame)
    )


def _is_data(path: PurePath) -> bool:
    name = path.name.lower()
    hidden = any(part.startswith((".", "__MACOSX")) for part in path.parts)
    return name.endswith(_DATA_SUFFIXES) and "readme" not in name and not hidden


def _layers(content: Content, depth: int) -> Iterator[Content]:
    path, data = content.path, content.data
    if depth < 0:
        raise InputError(f"{path} is compressed more than {_MAX_NESTING} times over. Unpack it first.")
    if data.startswith(b"PK\x03\x04"):
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            members = [member for member in archive.infolist() if _is_data(PurePath(member.filename))]
            if not members:
                raise InputError(f"{path} holds no CSV, Parquet or DBN file. Save a workbook as CSV.")
            _check_size(sum(member.file_size for member in members), path)
            for member in members:
                yield from _layers(Content(path, PurePath(member.filename).name, archive.read(member)), depth - 1)
        return
    opener = next((opener for magic, opener in _OPENERS.items() if data.startswith(magic)), None)
    if opener:
        with opener(io.BytesIO(data)) as file:
            data = _read_within_limit(file, path)
    elif _ZSTD_MAGIC.match(data):
        data = _unzstd(data, path)
    else:
        yield content
        return
    yield from _layers(Content(path, content.name, data), depth - 1)


def _unzstd(data: bytes, path: Path) -> bytes:
    # The library's stream reader takes a frame that is cut short for a whole one.
    step = 2**14
    output = io.BytesIO()
    frame = zstandard.ZstdDecompressor().decompressobj()
    for start in range(0, len(data), step):
        block = data[start : start + step]
        while block:
            if frame.eof:
                frame = zstandard.ZstdDecompressor().decompressobj()
            output.write(frame.decompress(block))
            _check_size(output.tell(), path)
            block = frame.unused_data if frame.eof else b""
    if not frame.eof:
        raise EOFError("the last frame has no end")
    return output.getvalue()


def _read_within_limit(file: io.BufferedIOBase, path: Path) -> bytes:
    output = io.BytesIO()
    while block := file.read(2**24):
        output.write(block)
        _check_size(output.tell(), path)
    return output.getvalue()


def _check_size(size: int, path: Path) -> None:
    if size > MAX_BYTES:
        raise InputError(
            f"{path} unpacks to more than the limit of {MAX_BYTES // 2**30} GiB. Split it by day or by instrument."
        )
