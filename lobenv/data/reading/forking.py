"""Reading in a forked process, such as a worker of a vector env.

Polars' threads do not survive a fork, and a forked process that gives them work waits for ever. So such a process
has a fresh interpreter read for it, and only plain arrays pass between the two.
"""

import io
import multiprocessing
import os
import pickle
import subprocess
import sys
from collections.abc import Callable
from typing import Any, TypeVar

import polars as pl

from lobenv.support.errors import InputError

Result = TypeVar("Result")

# The hook below sees only the forks that come after this import.
_forked = multiprocessing.parent_process() is not None and multiprocessing.get_start_method(True) != "spawn"
_FIX = "Call read_events before the fork and pass its result as `data`, or start the workers with 'spawn'."


def _note_fork() -> None:
    global _forked
    _forked = True


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_note_fork)


def call_with_polars(function: Callable[..., Result], *arguments: Any) -> Result:
    """Call a module's function where Polars works: here, or in a fresh interpreter if this process was forked."""
    if not _forked:
        return function(*arguments)
    command = [sys.executable, "-P", "-c", f"from {__name__} import serve; serve()"]
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(path or os.curdir for path in sys.path)}
    try:
        done = subprocess.run(command, input=_pickled((function, arguments)), capture_output=True, env=environment)
    except (OSError, pickle.PicklingError, TypeError, AttributeError) as error:
        raise InputError(f"A forked process could not have its data read ({error}). {_FIX}") from None
    if done.returncode:
        reason = done.stderr.decode(errors="replace").strip().rpartition("\n")[2] or f"status {done.returncode}"
        raise InputError(f"A forked process could not have its data read ({reason}). {_FIX}")
    result = pickle.loads(done.stdout)  # written by `serve`, never by a user
    if isinstance(result, InputError):
        raise result
    return result


def serve() -> None:
    """The fresh interpreter's side of `call_with_polars`."""
    function, arguments = pickle.load(sys.stdin.buffer)
    try:
        result = function(*arguments)
    except InputError as error:
        result = error
    sys.stdout.buffer.write(_pickled(result))


class _Pickler(pickle.Pickler):
    """Polars' own way to pickle a frame needs its threads."""

    def reducer_override(self, value: Any) -> Any:
        if isinstance(value, pl.LazyFrame):
            raise InputError(f"A forked process cannot collect a LazyFrame. Collect it first. {_FIX}")
        if isinstance(value, pl.DataFrame):
            return pl.DataFrame, (value.get_columns(),)
        if not isinstance(value, pl.Series):
            return NotImplemented
        column = value.to_physical() if value.dtype.is_temporal() else value
        plain = (column.dtype.is_integer() or column.dtype in (pl.Float64, pl.Boolean)) and not column.null_count()
        dtype = pl.String if isinstance(value.dtype, pl.Categorical | pl.Enum) else value.dtype
        return _series, (value.name, column.to_numpy() if plain else column.to_list(), dtype)


def _series(name: str, values: Any, dtype: pl.DataType) -> pl.Series:
    return pl.Series(name, values).cast(dtype) if dtype.is_temporal() else pl.Series(name, values, dtype)


def _pickled(value: Any) -> bytes:
    output = io.BytesIO()
    _Pickler(output, pickle.HIGHEST_PROTOCOL).dump(value)
    return output.getvalue()
