"""Fit on one stretch of real data and replay on the next. LOBTACTIC_DATA names the folder."""

from pathlib import Path
from typing import Any

from agents.recorded.replaying import replay
from benchmarks.data import data_folder
from benchmarks.timing import report
from lobenv.data import Events, calibrate, read_events

PREDICTION_AIM = 0.1  # ticks a lot


def check(name: str, fitting: Events, held_out: Events, **task: Any) -> None:
    fit = calibrate(fitting, **task)
    result = replay(fit.config, held_out)
    print(f"\n{name}: {fit}\n{fit.config.task!r}\n\n{result}\n")
    optimal = result.policies["optimal"]
    for baseline, (low, high) in (("join", optimal.versus_join), ("cross", optimal.versus_cross)):
        report(f"optimal's mark-out less {baseline}'s", f"{low:.3f} to {high:.3f}", "above 0", low > 0)
    for policy in ("optimal", "join", "cross"):
        played = result.policies[policy]
        assert played.model_value is not None
        gaps = played.model_value - played.value, played.model_value - played.markout
        report(
            f"{policy}, predicted less replayed",
            f"{gaps[0]:.3f} in value, {gaps[1]:.3f} in mark-out",
            f"within {PREDICTION_AIM}",
            max(map(abs, gaps)) <= PREDICTION_AIM,
        )


def check_shares(folder: Path) -> None:
    check(folder.name.upper(), read_events(folder.glob("2013100[78]_*")), read_events(folder.glob("20131009_*")))


def main() -> None:
    if (root := data_folder()) is None:
        return
    check_shares(root / "lean" / "aig")
    check_shares(root / "lean" / "bac")
    future = root / "databento" / "ESH4_2023-12-25.mbp-1.csv"
    halves = (read_events(future, hours=hours) for hours in ("23:00-23:30", "23:30-00:00"))
    check("ES", *halves, quantity=2, horizon=60)


if __name__ == "__main__":
    main()
