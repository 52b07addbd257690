"""numba's decorator with this project's options, and a disk cache that cannot go stale.

numba notices a change in a kernel's own file only, not in the files whose functions and constants it takes in. So each
module's kernels are cached in a folder named by a digest of that module and of all that it imports from this project.
"""

import hashlib
import os
import re
import tempfile
from collections.abc import Callable
from functools import cache, wraps
from pathlib import Path
from typing import Any, NoReturn, TypeVar

import numba
import numpy as np
from numpy.typing import DTypeLike, NDArray

from lobenv.support.errors import InputError

Function = TypeVar("Function", bound=Callable[..., Any])

_CACHE_LINE = 64
_ROOT = Path(__file__).parents[2]
_IMPORT = re.compile(r"^ *(?:from|import) ((?:lobenv|exact|agents)[\w.]*)(?: import (\([^)]*|.*))?", re.MULTILINE)


@cache
def _imported_files(file: Path) -> list[Path]:
    candidates = []
    for module, names in _IMPORT.findall(file.read_text("utf-8")):
        place = _ROOT.joinpath(*module.split("."))
        candidates += [place.with_suffix(".py"), place / "__init__.py"]
        candidates += [place / f"{name}.py" for name in re.findall(r"\w+", names)]
    return [candidate for candidate in candidates if candidate.is_file()]


@cache
def cache_folder(file: Path) -> str | None:
    """A writable folder for a module's kernels, outside the installation, or None if there is none."""
    root = numba.config.CACHE_DIR or os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    sources = [file]
    try:
        for source in sources:  # the list grows as imports are found
            sources += [found for found in dict.fromkeys(_imported_files(source)) if found not in sources]
        digest = hashlib.sha256(b"".join(source.read_bytes() for source in sources))
        folder = os.path.join(root, "lobtactic", digest.hexdigest()[:16])
        os.makedirs(folder, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError:
        return None
    return folder


def _jit(function: Function, **options: Any) -> Any:
    if numba.config.DISABLE_JIT:

        @wraps(function)
        def refuse(*arguments: Any) -> NoReturn:
            raise InputError("NUMBA_DISABLE_JIT is set, and lobtactic's kernels run only when compiled. Unset it.")

        return refuse
    folder = cache_folder(Path(function.__code__.co_filename))
    # numba reads the setting when it decorates, so other packages' caches stay where they are.
    setting, numba.config.CACHE_DIR = numba.config.CACHE_DIR, folder
    try:
        return numba.njit(function, cache=folder is not None, nogil=True, **options)
    finally:
        numba.config.CACHE_DIR = setting


def compiled(function: Function) -> Function:
    """Compile a function that may allocate arrays."""
    return _jit(function)


def kernel(function: Function) -> Function:
    """Compile a hot function that allocates nothing, so that it needs no reference counting."""
    return _jit(function, _nrt=False, error_model="numpy", forceinline=True)


def uncompiled(function: Function) -> Function:
    """A kernel's Python original, which also takes whole arrays if it is plain arithmetic."""
    return function.__wrapped__  # type: ignore[attr-defined]


def bind(function: Function, *example_arguments: Any) -> Function:
    """Skip numba's look at the argument types on every call. Later calls must pass these very types."""
    if numba.config.DISABLE_JIT:
        return function
    dispatcher: Any = function
    return dispatcher.compile(tuple(numba.typeof(argument) for argument in example_arguments))


def aligned_empty(count: int, dtype: DTypeLike = float) -> NDArray[Any]:
    """An array that starts on a cache line, so that a SIMD load need not straddle two."""
    size = count * np.dtype(dtype).itemsize
    memory = np.empty(size + _CACHE_LINE, np.uint8)
    return memory[-memory.ctypes.data % _CACHE_LINE :][:size].view(dtype)
