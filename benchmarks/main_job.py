"""`lobtactic run default` from start to finish, against the same command of the last release."""

import json
import tempfile
import time
from pathlib import Path

from benchmarks.timing import ROOT, last_release, python_in, report


def run_default(source: Path, *options: str) -> tuple[float, float]:
    """Run the code in `source` into an empty folder. Give the seconds taken and the gap closed."""
    with tempfile.TemporaryDirectory() as out:
        began = time.perf_counter()
        printed = python_in(source, "-m", "lobtactic", "run", "default", "--out", out, "--json", *options)
        return time.perf_counter() - began, json.loads(printed)["policies"]["ppo"]["gap_closed"]


def main() -> None:
    with last_release() as release:
        for source in (ROOT, release):
            run_default(source, "--steps", "1000")  # fills the cache of compiled code
        (ours, our_gap), (theirs, their_gap) = map(run_default, (ROOT, release))
    report("lobtactic run default", f"{ours:.0f} s, the last release {theirs:.0f} s, {ours / theirs:.2f} of its time")
    report("gap closed by seed 0", f"{our_gap:.3f}, the last release {their_gap:.3f}")
