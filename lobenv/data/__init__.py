"""Market data: vendors' quotes and trades, read into one table of book events.

- `read_events` reads files or folders, and detects their format.
- `Events` is its result: the table, where it came from, and what was left out.
"""

from lobenv.data._events import Events
from lobenv.data._read import read_events

__all__ = ["Events", "read_events"]
