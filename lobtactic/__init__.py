"""The command line and the reports.

- `write_report`: the commands' report, for any comparison that was made in Python.
- `figures`: the reports' pictures, as functions.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from lobtactic.reports.own import write_report

__all__ = ["figures", "write_report"]
__version__ = "0.4.0"  # as in `lobenv`, which is too slow to import for `--version`


def __getattr__(name: str) -> Any:
    """Both load the solver and matplotlib, which the command line should not wait for."""
    if name not in __all__:
        raise AttributeError(f"module 'lobtactic' has no attribute {name!r}")
    return (
        import_module("lobtactic.figures") if name == "figures" else import_module("lobtactic.reports.own").write_report
    )
