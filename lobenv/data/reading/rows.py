"""A CSV file as whole rows. Polars fills a short row with nulls, and may pass over the end of a long one."""

import codecs
from collections.abc import Collection, Iterator
from contextlib import suppress
from itertools import chain

import numpy as np

from lobenv.data.reading.unpacking import BLOCK_BYTES, Content
from lobenv.support.compiling import compiled, kernel
from lobenv.support.errors import InputError
from lobenv.support.files import detect_encoding

_NEWLINE, _QUOTE = ord("\n"), ord('"')
# Each with the first and the last code of its everyday letters. Of equals the last wins.
_EAST_ASIAN = {
    "cp932": (b"\x81\x40", b"\x98\x72"),
    "cp950": (b"\xa1\x40", b"\xc6\x7e"),
    "gb18030": (b"\xa1\xa1", b"\xd7\xf9"),
}
_HEAD_BYTES = 2**16
_UNCLOSED = -1  # in place of a count of fields, for a row that the file ends inside
_ONES, _LOW_BITS = np.uint64(0x0101010101010101), np.uint64(0x7F7F7F7F7F7F7F7F)


def text_blocks(content: Content, known_names: Collection[str]) -> Iterator[bytes]:
    """The file as UTF-8 with plain line ends, in blocks that end between two rows."""
    encoding = detect_encoding(content.head)
    if encoding == "utf-8":
        encoding = _east_asian_encoding(content.head[:_HEAD_BYTES], known_names) or encoding
    blocks: Iterator[bytes] = chain([content.head], content.rest)
    if encoding != "utf-8":
        blocks = map(str.encode, codecs.iterdecode(blocks, encoding))
    try:
        held = next(blocks, b"")
        for block in blocks:
            if end := _end_of_rows(held):
                yield _with_plain_ends(held[:end])
                held = held[end:]
            elif len(held) > 4 * BLOCK_BYTES:
                yield _with_plain_ends(held)  # for `rectangle` to name the row
                raise InputError(f"{content.label} has a row that never ends. Check its quotation marks and line ends.")
            held += block
    except UnicodeError:
        raise InputError(f"{content.label} is not whole {encoding} text. Save it as UTF-8 CSV.") from None
    yield _with_plain_ends(held)


def _east_asian_encoding(head: bytes, known_names: Collection[str]) -> str | None:
    """Much text decodes in several. The right one gives the most known words, or else the commonest letters."""
    if head.isascii() or "\ufffd" not in head.decode(errors="replace")[:-1]:
        return None
    names, merits = [name for name in known_names if not name.isascii()], {}
    for encoding, common in _EAST_ASIAN.items():
        with suppress(UnicodeError):
            text = codecs.getincrementaldecoder(encoding)().decode(head)
            letters = {letter for letter in text if not letter.isascii()}
            usual = sum(common[0] <= letter.encode(encoding) <= common[1] for letter in letters) / len(letters or " ")
            merits[sum(len(name) for name in names if name in text), usual] = encoding
    words, usual = max(merits, default=(0, 0))
    return merits[words, usual] if words > 1 or usual > 0.8 else None


def _end_of_rows(text: bytes) -> int:
    """Just past the last line end that is outside quotation marks, or 0."""
    end, marks = len(text), count_of(text, _QUOTE)
    newline = b"\n" if b"\n" in text else b"\r"
    while True:
        end, later = text.rfind(newline, 0, max(end - 1, 0)) + 1, end
        marks -= text.count(b'"', end, later)
        if not end or marks % 2 == 0:
            return end


def _with_plain_ends(text: bytes) -> bytes:
    return text.replace(b"\r\n", b"\n").replace(b"\r", b"\n") if b"\r" in text else text


def count_of(text: bytes, byte: int = _NEWLINE) -> int:
    return int(np.count_nonzero(np.frombuffer(text, np.uint8) == byte))


def has_word(text: bytes, word: bytes) -> bool:
    """Say whether `word` is there in any letter case, with no letter after it. The text must end in a line end."""
    small = np.frombuffer(text, np.uint8) | 32
    starts = np.flatnonzero(small[: -len(word)] == word[0] | 32)
    for offset, letter in enumerate(word[1:], 1):
        starts = starts[small[starts + offset] == letter | 32]
    after = small[starts + len(word)]
    return bool(((after < ord("a")) | (after > ord("z"))).any())


def rectangle(label: str, body: bytes, separator: str, width: int, first_line: int) -> tuple[bytes, np.ndarray]:
    """Drop the empty rows, insist that the others have `width` fields, and give their line numbers."""
    text = np.frombuffer(body, np.uint8)
    if not any(mark.encode() in body for mark in '" \t' if mark != separator):
        whole = len(body) // 8 * 8
        rest = (body[whole:] if body.endswith(b"\n") else body[whole:] + b"\n").ljust(8, b"\0")
        words = np.frombuffer(body, "<u8", whole // 8)
        if count := _count_plain_rows(words, np.frombuffer(rest, "<u8"), ord(separator), width):
            return body, np.arange(first_line, first_line + count)
    ends, fields, lines = _measure_rows(text, ord(separator))
    lines += first_line
    if fields[-1] == _UNCLOSED:
        raise InputError(f"{label}, row {lines[-1]}: a quotation mark is never closed. Repair or remove the row.")
    filled = fields > 0
    ragged = np.flatnonzero(filled & (fields != width))
    if ragged.size:
        row = ragged[0]
        cut_short = not filled[row + 1 :].any() and fields[row] < width
        fix = "The file is cut short or ends in a note: remove the row." if cut_short else "Repair or remove the row."
        raise InputError(f"{label}, row {lines[row]}: {fields[row]} field(s) where the first row has {width}. {fix}")
    if filled.all():
        return body, lines
    return text[np.repeat(filled, np.diff(ends, prepend=0))].tobytes(), lines[filled]


@kernel
def _flags(word: np.uint64, byte: int) -> np.uint64:
    """A word with 1 in each byte where `word` has `byte`, and 0 in the others."""
    differences = word ^ (_ONES * np.uint64(byte))
    return ~(((differences & _LOW_BITS) + _LOW_BITS) | differences | _LOW_BITS) >> np.uint64(7)


@kernel
def _count(flags: np.uint64) -> int:
    return int(np.int64((flags * _ONES) >> np.uint64(56)))


@compiled
def _count_plain_rows(words: np.ndarray, rest: np.ndarray, separator: int, width: int) -> int:
    """Count the line ends if each comes after `width` fields of which the first is filled, or else give 0.

    It takes eight bytes at a time, which is five times as fast as `_measure_rows`.
    """
    rows = marks = 0
    plain, at_start = True, np.uint64(1)
    for part in (words, rest):
        for word in part:
            ends, separators = _flags(word, _NEWLINE), _flags(word, separator)
            rows += _count(ends)
            plain &= (ends == 0) | (marks + _count(separators & (ends - np.uint64(1))) == rows * (width - 1))
            plain &= ((ends << np.uint64(8)) | at_start) & separators == 0
            marks, at_start = marks + _count(separators), ends >> np.uint64(56)
    return rows * plain


@compiled
def _measure_rows(text: np.ndarray, separator: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return each row's end, its number of fields (0 if all are empty) and the line on which it starts, from 0."""
    capacity = 1
    for byte in text:
        capacity += byte == _NEWLINE
    ends, fields, lines = np.empty(capacity, np.int64), np.empty(capacity, np.int64), np.empty(capacity, np.int64)
    rows = line = position = 0
    while position < len(text):
        lines[rows] = line
        count, quoted, filled = 1, False, False
        while position < len(text):
            byte = text[position]
            position += 1
            if byte > _QUOTE:
                count += (byte == separator) & (not quoted)
                filled |= byte != separator
            elif byte == _NEWLINE:
                line += 1
                if not quoted:
                    break
            elif byte == _QUOTE:
                quoted = not quoted
            else:
                count += (byte == separator) & (not quoted)
        ends[rows], fields[rows] = position, _UNCLOSED if quoted else count * filled
        rows += 1
    return ends[:rows], fields[:rows], lines[:rows]
