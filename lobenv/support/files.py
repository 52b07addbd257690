"""Reading users' text and writing our files, so that no write is ever seen half done."""

import codecs
import hashlib
import os
import secrets
import tempfile
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

from lobenv.support.errors import InputError, ModelWarning

PathLike = str | os.PathLike[str]

# UTF-32 comes first: its little-endian mark starts with that of UTF-16.
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def detect_encoding(head: bytes) -> str:
    """Name the Unicode encoding that the first bytes of a text file show."""
    for mark, encoding in _BYTE_ORDER_MARKS:
        if head.startswith(mark):
            return encoding
    # UTF-16 without a mark gives itself away by the zero byte beside each ASCII character.
    sample = head[:256]
    if sample[1::2].count(0) > len(sample) // 4 >= sample[::2].count(0):
        return "utf-16-le"
    if sample[::2].count(0) > len(sample) // 4 >= sample[1::2].count(0):
        return "utf-16-be"
    return "utf-8"


def read_text(path: PathLike, max_bytes: int) -> str:
    """Read a text file in any Unicode encoding, with every line ending turned into LF."""
    try:
        with open(path, "rb") as file:
            raw = file.read(max_bytes + 1)
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Check the path.") from None
    if len(raw) > max_bytes:
        raise InputError(
            f"{path} is larger than the limit of {max_bytes // 2**20} MiB. Check that it is the right file."
        )
    try:
        text = raw.decode(detect_encoding(raw))
    except UnicodeDecodeError as error:
        line = raw.count(b"\n", 0, error.start) + 1
        raise InputError(
            f"{path}, line {line}: byte 0x{raw[error.start]:02x} is not Unicode text. Save the file as UTF-8."
        ) from None
    return text.replace("\r\n", "\n").replace("\r", "\n")


@contextmanager
def atomic_write(path: PathLike) -> Iterator[BinaryIO]:
    """Open a file that takes the place of `path` only once it is whole and on disk."""
    target = Path(path)
    draft = target.with_name(f".{target.name}.{secrets.token_hex(4)}.tmp")
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        file = open(draft, "xb")  # noqa: SIM115 - closed below, apart from errors in opening it
        try:
            with file:
                yield file
                file.flush()
                os.fsync(file.fileno())
            os.replace(draft, target)
        finally:
            draft.unlink(missing_ok=True)
    except OSError as error:
        raise InputError(f"Cannot write {target}: {error.strerror}. Choose another path.") from None


def write_text(path: PathLike, text: str) -> None:
    """Write UTF-8 text atomically."""
    with atomic_write(path) as file:
        file.write(text.encode())


def check_writable(path: PathLike, overwrite: bool, option: str) -> None:
    """Refuse a file that exists, unless `option` asked for it to be replaced, or that could not be written."""
    target = Path(path)
    if os.path.isdir(target):
        raise InputError(f"{target} is a folder, where a file is to be written. Choose another path.")
    if os.path.exists(target) and not overwrite:
        raise InputError(f"{target} exists already. Choose another place, or pass {option} to replace it.")
    nearest = next(folder for folder in target.absolute().parents if os.path.exists(folder))
    if not nearest.is_dir() or not os.access(nearest, os.W_OK):
        raise InputError(f"Cannot write {target}: {nearest} is not a writable folder. Choose another path.")


@contextmanager
def claiming(path: PathLike) -> Iterator[None]:
    """Keep other processes of this computer from working towards the same file. A claim ends with its process."""
    from filelock import FileLock, Timeout

    name = hashlib.sha256(os.fsencode(os.path.realpath(path))).hexdigest()[:32]
    with ExitStack() as held:
        with suppress(OSError):  # with no place for the lock, the work matters more than the guard
            try:
                lock = FileLock(Path(tempfile.gettempdir(), f"lobtactic-{name}.lock"), 0, is_singleton=True)
                held.enter_context(lock)
            except Timeout:
                raise InputError(
                    f"Another command is working on {path}. Wait for it to end, or choose another place."
                ) from None
        yield


def warn_of_old_report(replaced: Path) -> None:
    """Call this before an agent or a tactic is written over."""
    if replaced.exists() and (report := replaced.with_name("report.html")).exists():
        message = f"{replaced} is replaced, so {report} and any results beside it are out of date. Delete them."
        warnings.warn(message, ModelWarning, stacklevel=3)
