"""Start-up time of the command line, with a warm cache, against starting Python."""

import subprocess
import sys
from functools import partial

from benchmarks.timing import interleaved, report, seconds


def wall_time(*arguments: str) -> float:
    return seconds(lambda: subprocess.run([sys.executable, *arguments], check=True, capture_output=True))


def main() -> None:
    for line in ("--help", "solve paper", "solve deep"):
        ours = partial(wall_time, "-m", "lobtactic", *line.split())
        elapsed, bare, ratio = interleaved(ours, partial(wall_time, "-c", "pass"), 5)
        result = f"{elapsed:.2f} s, bare Python {bare:.3f} s, {ratio:.0f}x"
        report(f"lobtactic {line}", result)
