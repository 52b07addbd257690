"""From the paths and data frames that a user gives to the contents of each, a block at a time."""

import bz2
import io
import lzma
import os
import re
import sys
import zipfile
import zlib
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from importlib import import_module
from importlib.util import find_spec
from pathlib import Path, PurePath
from typing import TYPE_CHECKING, Any, TypeAlias

import databento_dbn
import polars as pl
import zstandard

from lobenv.support.errors import InputError
from lobenv.support.files import PathLike
from lobenv.support.memory import available_bytes

if find_spec("isal"):  # the same interface, several times as fast, where it is built for the processor
    gzip, inflating = import_module("isal.igzip"), import_module("isal.isal_zlib")
else:
    gzip, inflating = import_module("gzip"), zlib

if TYPE_CHECKING:
    import pandas as pd

Source: TypeAlias = "PathLike | pl.DataFrame | pl.LazyFrame | pd.DataFrame"
Sources: TypeAlias = "Source | Iterable[Source]"

BLOCK_BYTES = 2**23
_MAX_NESTING = 3
_DATA_SUFFIXES = (".csv", ".tsv", ".txt", ".parquet", ".pq", ".dbn", ".gz", ".zst", ".zip", ".bz2", ".xz")
_STREAMS: dict[bytes, Callable[[], Any]] = {b"BZh": bz2.BZ2Decompressor, b"\xfd7zXZ": lzma.LZMADecompressor}
_ZIP_METHODS = (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED, zipfile.ZIP_BZIP2, zipfile.ZIP_LZMA)
_WIDEST_ZSTD_WINDOW = 2**31
_ZSTD_MAGIC = re.compile(rb"\x28\xb5\x2f\xfd|[\x50-\x5f]\x2a\x4d\x18")  # a frame, or a skippable one
_DAMAGE = (
    *(EOFError, OSError, ValueError, RuntimeError, databento_dbn.DBNError),
    *(zipfile.BadZipFile, zlib.error, inflating.error, lzma.LZMAError, zstandard.ZstdError),
)


@dataclass
class ReadProgress:
    """The share of one file that has been read. `advance` is told of each gain."""

    advance: Callable[[float], None] | None = None
    share: float = 0.0

    def reach(self, share: float) -> None:
        if self.advance:
            self.advance(max(share - self.share, 0))
        self.share = max(share, self.share)


@dataclass(frozen=True)
class Content:
    """One unpacked file, as its first block and the `rest`, which can be read once; or a data `frame`.

    `name` differs from the path's where the file came out of a zip.
    """

    path: Path
    name: str
    head: bytes = b""
    rest: Iterable[bytes] = ()
    frame: Any = None
    progress: ReadProgress = field(default_factory=ReadProgress)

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
            files[name] = Content(Path(name), name, frame=given)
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


def unpack(path: Path | Content, progress: ReadProgress) -> Iterator[Content]:
    """Open a file, and undo whatever compression its first bytes show. Read each content before taking the next."""
    if isinstance(path, Content):
        yield path
        return
    try:
        file = open(path, "rb")  # noqa: SIM115
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Check the path.") from None

    def blocks(layer: Any) -> Iterator[bytes]:
        with refusing_damage(path):
            while block := layer.read(BLOCK_BYTES):
                progress.reach(file.tell() / size if size else 1)
                yield block

    def layers(layer: Any, name: str, depth: int) -> Iterator[Content]:
        if depth > _MAX_NESTING:
            raise InputError(f"{path} is compressed more than {_MAX_NESTING} times over. Unpack it first.")
        magic, on_disk = layer.peek(8), layer is file and size > 0
        if magic.startswith(b"PK\x03\x04"):
            with zipfile.ZipFile(file if on_disk else _in_memory(blocks(layer), path)) as archive:
                members = [member for member in archive.infolist() if _is_data(PurePath(member.filename))]
                if not members:
                    raise InputError(f"{path} holds no CSV, Parquet or DBN file. Save a workbook as CSV.")
                for member in members:
                    if member.flag_bits & 1 or member.compress_type not in _ZIP_METHODS:
                        how = "a password" if member.flag_bits & 1 else "a method that Python lacks, such as Deflate64"
                        raise InputError(f"{path} is packed with {how}. Unpack it first, with 7-Zip or unzip.")
                    yield from layers(archive.open(member), PurePath(member.filename).name, depth + 1)
        elif magic.startswith(b"PAR1"):
            frame = pl.scan_parquet(file if on_disk else _in_memory(blocks(layer), path))
            yield Content(path, name, b"PAR1", frame=frame, progress=progress)
        elif magic.startswith(b"\x1f\x8b"):
            yield from layers(gzip.open(layer), name, depth + 1)
        elif new := next((new for start, new in _STREAMS.items() if magic.startswith(start)), None):
            yield from layers(io.BufferedReader(_Streams(layer, new)), name, depth + 1)
        elif _ZSTD_MAGIC.match(magic):
            yield from layers(io.BufferedReader(_Streams(layer, _ZstdFrame)), name, depth + 1)
        else:
            rest = blocks(layer)
            yield Content(path, name, next(rest, b""), rest, progress=progress)

    with file, refusing_damage(path):
        size = os.fstat(file.fileno()).st_size if file.seekable() else 0
        if not file.peek(1):
            raise InputError(f"{path} is empty. Download or export it again.")
        yield from layers(file, path.name, 0)


def check_room(label: object, needed: float) -> None:
    if needed > (available := available_bytes()):
        raise InputError(
            f"{label} is too large: reading it needs at least {needed / 1e9:,.1f} GB more, and {available / 1e9:,.1f} "
            "GB of memory is free. Keep fewer rows with `instrument`, `venue` or `hours`, or fewer days with "
            "`since` and `until`."
        )


@contextmanager
def refusing_damage(label: object) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except _DAMAGE as error:
        raise InputError(f"{label} is cut short or damaged ({error}). Download it again.") from None


def _is_frame(source: Any) -> bool:
    """A pandas Series counts if it is indexed by time, as a signal is. Any other may be a list of paths."""
    pandas = sys.modules.get("pandas")  # whoever has one of its frames has imported it
    if pandas is not None and isinstance(source, pandas.Series):
        return isinstance(source.index, pandas.DatetimeIndex) and source.dtype.kind in "biuf"
    return isinstance(source, pl.DataFrame | pl.LazyFrame) or (
        pandas is not None and isinstance(source, pandas.DataFrame)
    )


def _is_data(path: PurePath) -> bool:
    name = path.name.lower()
    hidden = any(part.startswith((".", "__MACOSX")) for part in path.parts)
    return name.endswith(_DATA_SUFFIXES) and "readme" not in name and not hidden


def _in_memory(blocks: Iterable[bytes], path: Path) -> io.BytesIO:
    """A zip or a Parquet file inside other compression is read from its end, and so must be held whole."""
    whole = io.BytesIO()
    for block in blocks:
        whole.write(block)
        check_room(path, 2 * whole.tell())
    whole.seek(0)
    return whole


class _ZstdFrame:
    """With the interface of Python's own decompressors."""

    def __init__(self) -> None:
        self._frame = zstandard.ZstdDecompressor(max_window_size=_WIDEST_ZSTD_WINDOW).decompressobj()
        self.needs_input, self.eof, self.unused_data = True, False, b""

    def decompress(self, packed: bytes, max_length: int) -> bytes:
        unpacked = self._frame.decompress(packed)
        self.eof, self.unused_data = self._frame.eof, self._frame.unused_data
        return unpacked


class _Streams(io.RawIOBase):
    """Compressed streams that follow each other, perhaps with zeros between.

    The libraries' own readers take a stream that is cut short for a whole one, or a damaged one for the file's end.
    """

    def __init__(self, file: Any, new_stream: Callable[[], Any]) -> None:
        self._file, self._new_stream, self._stream, self._ready = file, new_stream, new_stream(), memoryview(b"")
        self._bite = 2**11 if new_stream is _ZstdFrame else 2**16  # zstd has no limit, and may make 64 MiB of 2 KiB

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        while not self._ready:
            packed = b""
            if self._stream.eof:
                packed = self._stream.unused_data.lstrip(b"\0")
                while not packed and (more := self._file.read(self._bite)):
                    packed = more.lstrip(b"\0")
                if not packed:
                    return 0
                self._stream = self._new_stream()
            elif self._stream.needs_input and not (packed := self._file.read(self._bite)):
                raise EOFError("the last stream has no end")
            self._ready = memoryview(self._stream.decompress(packed, BLOCK_BYTES))
        count = min(len(buffer), len(self._ready))
        buffer[:count], self._ready = self._ready[:count], self._ready[count:]
        return count
