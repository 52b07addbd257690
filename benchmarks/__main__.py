import importlib
import platform
import sys

from lobenv.support.threads import thread_count

NAMES = (
    "simulator",
    "solver",
    "regression",
    "low_level",
    "scale",
    "training",
    "commands",
    "main_job",
    "data",
    "whole_market",
    "trader",
    "depth",
)

chosen = sys.argv[1:] or NAMES
if unknown := set(chosen) - set(NAMES):
    sys.exit(f"No benchmark is called {', '.join(sorted(unknown))}. Choose from {', '.join(NAMES)}.")
print(f"{platform.machine()}, {thread_count()} threads, Python {platform.python_version()}")
for name in chosen:
    print(f"\n{name}")
    importlib.import_module(f"benchmarks.{name}").main()
