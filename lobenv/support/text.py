"""MarketArrays for people, in a form that both a terminal and a page can show."""

from collections.abc import Sequence
from typing import NamedTuple


class TextTable(NamedTuple):
    """Cells of text. The first `labels` columns are aligned left, and the others right."""

    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    labels: int = 1

    def __str__(self) -> str:
        lines = [[printable(cell) for cell in line] for line in (self.header, *self.rows)]
        widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
        lines.insert(1, ["-" * width for width in widths])
        return "\n".join(
            "  ".join(
                cell.ljust(width) if column < self.labels else cell.rjust(width)
                for column, (cell, width) in enumerate(zip(line, widths, strict=True))
            ).rstrip()
            for line in lines
        )


def printable(text: str) -> str:
    """Text from a user's file, without the characters that would steer a terminal or break a line."""
    return "".join(character if character.isprintable() else " " for character in text)


def number(value: float | None, digits: int = 4) -> str:
    """A figure for a table: a dash where it is undefined, and no sign on a rounded zero."""
    return "-" if value is None else f"{value:z.{digits}f}"
