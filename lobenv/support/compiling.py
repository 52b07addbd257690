"""numba's decorator with this project's options, and a disk cache that cannot go stale."""

import hashlib
import os
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

import numba

Function = TypeVar("Function", bound=Callable[..., Any])

# numba notices a change in a kernel's own file only, not in the files whose functions it inlines.
_INLINED_MODULES = (
    "support/compiling",
    "support/shared_jobs",
    "simulator/episode",
    "simulator/order_loop",
    "model/observation",
    "simulator/streams",
    "model/rules",
    "model/tables",
)


def _cache_folder() -> str | None:
    """A writable folder outside the installation, or None if there is none."""
    digest = hashlib.sha256()
    for name in _INLINED_MODULES:
        digest.update((Path(__file__).parents[1] / f"{name}.py").read_bytes())
    root = numba.config.CACHE_DIR or os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    folder = os.path.join(root, "lobtactic", digest.hexdigest()[:16])
    try:
        os.makedirs(folder, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError:
        return None
    return folder


_CACHE_FOLDER = _cache_folder()


def _jit(function: Function, **options: Any) -> Function:
    # numba reads the setting when it decorates, so other packages' caches stay where they are.
    setting, numba.config.CACHE_DIR = numba.config.CACHE_DIR, _CACHE_FOLDER
    try:
        return numba.njit(function, cache=_CACHE_FOLDER is not None, nogil=True, **options)
    finally:
        numba.config.CACHE_DIR = setting


def compiled(function: Function) -> Function:
    """Compile a function that may allocate arrays."""
    return _jit(function)


def kernel(function: Function) -> Function:
    """Compile a hot function that allocates nothing, so that it needs no reference counting."""
    return _jit(function, _nrt=False, error_model="numpy", forceinline=True)


def bind(function: Function, *example_arguments: Any) -> Function:
    """Skip numba's look at the argument types on every call. Later calls must pass these very types."""
    if numba.config.DISABLE_JIT:
        return function
    dispatcher: Any = function
    return dispatcher.compile(tuple(numba.typeof(argument) for argument in example_arguments))
