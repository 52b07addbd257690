"""A progress bar that shows only on a terminal, and only once the work has proved long."""

import sys
import time
from typing import Any, ClassVar, Self

_QUIET_SECONDS = 1.0


class Progress:
    """Use as `with Progress("Solving", total) as progress: progress.advance()`. Only the outermost bar shows."""

    _outermost: ClassVar["Progress | None"] = None

    def __init__(self, description: str, total: float, enabled: bool = True) -> None:
        self._description, self._total, self._done = description, total, 0.0
        self._enabled = enabled and sys.stderr is not None and sys.stderr.isatty()
        self._bar: Any = None

    def __enter__(self) -> Self:
        self._shows_at = time.monotonic() + _QUIET_SECONDS
        if Progress._outermost is None:
            Progress._outermost = self
        return self

    def advance(self, amount: float = 1) -> None:
        self._done += amount
        if self._bar is None and self._enabled and Progress._outermost is self and time.monotonic() > self._shows_at:
            from rich.console import Console
            from rich.markup import escape
            from rich.progress import Progress as Bar

            self._bar = Bar(console=Console(stderr=True), transient=True, redirect_stdout=False)
            self._task = self._bar.add_task(escape(self._description), total=self._total, completed=self._done)
            self._bar.start()
        if self._bar is not None:
            self._bar.update(self._task, completed=self._done)

    def __exit__(self, *exception: object) -> None:
        if Progress._outermost is self:
            Progress._outermost = None
        if self._bar is not None:
            self._bar.stop()
