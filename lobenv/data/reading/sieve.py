"""Dropping, block by block, the rows of a large file that would be left out in the end."""

import re
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from lobenv.data.reading.cells import Cells
from lobenv.data.reading.choosing import NotChosen
from lobenv.data.reading.feed import Options
from lobenv.data.reading.hours import window_edges
from lobenv.support.errors import InputError
from lobenv.support.units import SECOND

MARGIN = 60 * SECOND  # rows this near to `hours` are kept, as their clock may prove to be a little off
# Up to this many, a file's trades are kept at every hour, as their clock may prove to be in another time zone.
SPARED_TRADES = 2_000_000
_WEEKEND = 3 * 86_400 * SECOND  # by which a night session may come before the trading day that it is dated with


@dataclass
class Sieve:
    """`choose` keeps the rows of one instrument and venue, and `times` reads their times, as for a whole file.

    `lasting` marks, for each thing that holds until a later row changes it, the rows that set it.
    """

    options: Options
    choose: Callable[[Cells], object]
    times: Callable[[Cells], np.ndarray]
    timezone: str
    of_trades: bool = False
    lasting: Callable[[Cells], list[np.ndarray]] = lambda cells: []
    _seen: int = 0

    @property
    def word(self) -> bytes:
        """Capitals that every row of the chosen instrument has."""
        return re.split(r"[^A-Z0-9]", (self.options.instrument or "").upper())[0].encode()

    @property
    def narrows(self) -> bool:
        return any((self.options.instrument, self.options.venue, self.options.hours, self.options.has_dates))

    def __call__(self, cells: Cells) -> None:
        try:
            self.choose(cells)
        except NotChosen as others:  # one row stays, to say what the file holds if nothing is found
            cells.keep(np.arange(len(cells)) == 0, f"other_{others.option}s")
            return
        self._seen += len(cells)
        if not self.options.sift_times or (self.of_trades and self._seen <= SPARED_TRADES):
            return
        rows = "trades" if self.of_trades else "quotes"
        if self.options.has_dates:
            self._sift(cells, self._near_dates, f"{rows}_outside_dates")
        if self.options.hours is not None and not cells.has_signals:
            self._sift(cells, self._near_hours, f"{rows}_outside_hours")

    def _sift(self, cells: Cells, near: Callable[[Cells, np.ndarray], np.ndarray], reason: str) -> None:
        offset = self.options.alignment.get("trade_offset", 0) if self.of_trades else 0
        with suppress(InputError):  # other rows may settle it, as when the day or the month could be first
            if near(cells, self.times(cells.sliced(slice(None, None, len(cells) // 100 + 1))) + offset).all():
                return
            time = self.times(cells)
            kept = near(cells, time + offset)
            stretch = np.cumsum(kept)
            for marked in [*self.lasting(cells), *cells.signal_rows()]:
                rows = np.flatnonzero(marked & ~kept)
                kept[rows[np.diff(stretch[rows], append=-1) != 0]] = True  # the last of each stretch that is dropped
            cells.keep(kept | (time == time.min()) | (time == time.max()), reason)  # the ends show the file's span

    def _near_dates(self, cells: Cells, time: np.ndarray) -> np.ndarray:
        start, end = self.options.dates(self.timezone, MARGIN)
        return (time >= start) & (time - _WEEKEND * ("date" in cells) < end)

    def _near_hours(self, cells: Cells, time: np.ndarray) -> np.ndarray:
        edges = window_edges(np.sort(time), self.options.hours, self.timezone)
        before, after = (np.searchsorted(edges, time + shift, side="right") for shift in (-MARGIN, MARGIN))
        return (before % 2 == 1) | (before != after)
