"""A million states and ten million. Each solve has a process of its own, as peak memory belongs to a process."""

import tomllib
from statistics import median

import exact
from benchmarks.timing import REFERENCE, in_new_process, peak_gigabytes, report, seconds


def measure(max_queue: int) -> tuple[float, float]:
    """Seconds and peak gigabytes, interpreter included, for `large.toml` with its rates extended flat."""
    config = tomllib.loads((REFERENCE / "large.toml").read_text())
    market = config["market"]
    for key in ("limit_rate", "cancel_rate", "market_rate"):
        market[key] += market[key][-1:] * (max_queue - market["max_queue"])
    market["max_queue"] = max_queue
    exact.solve("paper")  # loads the compiled code
    elapsed = seconds(lambda: exact.solve(config, progress=False))
    return elapsed, peak_gigabytes()


def main() -> None:
    runs = [in_new_process(measure, max_queue) for max_queue in [80, 170] * 3]
    (time, memory), (big_time, big_memory) = (
        [median(column) for column in zip(*runs[i::2], strict=True)] for i in (0, 1)
    )
    report("a million states", f"{time:.1f} s, {memory:.2f} GB")
    slower, larger = big_time / time, big_memory / memory
    result = f"{big_time:.1f} s, {big_memory:.2f} GB, {slower:.1f}x the time, {larger:.1f}x the memory"
    report("ten million states", result)
