"""`lobtactic run default` from start to finish, against the same command of release 0.1, taken from git's history."""

import io
import json
import os
import subprocess
import sys
import tarfile
import tempfile
import time
from pathlib import Path

from benchmarks.timing import report

ROOT = Path(__file__).parents[1]
RELEASE = "1a4ad2c"


def run_default(source: Path, *options: str) -> tuple[float, float]:
    """Run the code in `source` into an empty folder. Give the seconds taken and the gap closed."""
    with tempfile.TemporaryDirectory() as out:
        line = [sys.executable, "-m", "lobtactic", "run", "default", "--out", out, "--json", *options]
        environment = os.environ | {"PYTHONPATH": str(source)}
        began = time.perf_counter()
        done = subprocess.run(line, cwd=source, env=environment, check=True, capture_output=True)
        return time.perf_counter() - began, json.loads(done.stdout)["policies"]["ppo"]["gap_closed"]


def main() -> None:
    archive = subprocess.run(["git", "archive", RELEASE], cwd=ROOT, capture_output=True)
    if archive.returncode:
        report("lobtactic run default", f"skipped, as this is no clone that holds commit {RELEASE}")
        return
    with tempfile.TemporaryDirectory() as release, tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
        files.extractall(release, filter="data")
        sources = (ROOT, Path(release))
        for source in sources:
            run_default(source, "--steps", "1000")  # fills the cache of compiled code
        (ours, our_gap), (theirs, their_gap) = map(run_default, sources)
    report("lobtactic run default", f"{ours:.0f} s, release 0.1 {theirs:.0f} s, {ours / theirs:.2f} of its time")
    report("gap closed by seed 0", f"{our_gap:.3f}, release 0.1 {their_gap:.3f}")
