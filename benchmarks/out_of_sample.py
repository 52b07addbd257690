"""Fit, tune and train on one stretch of real data, and replay on the next. LOBTACTIC_DATA names the folder."""

import warnings
from collections.abc import Iterator
from pathlib import Path

import agents
from agents.recorded.selection import as_policy
from agents.recorded.trials import plus_minus
from benchmarks.data import data_folder
from benchmarks.timing import seconds
from lobenv import ModelWarning
from lobenv.data import Events, calibrate, read_events
from lobenv.support.text import TextTable, number

PPO_STEPS = 3_000_000


def splits(root: Path) -> Iterator[tuple[str, float, Events, Events]]:
    """A name, a horizon, the data to fit and the later data to replay."""
    for name, horizon in (("AIG", 30), ("BAC", 60)):
        folder = root / "lean" / name.lower()
        yield name, horizon, read_events(folder.glob("2013100[78]_*")), read_events(folder.glob("20131009_*"))
    future = root / "databento" / "ESH4_2023-12-25.mbp-1.csv"
    yield "ES", 30, read_events(future, hours="23:00-23:30"), read_events(future, hours="23:30-00:00")
    sessions = ("09:30-11:30", "13:00-14:57")
    morning, afternoon = (read_events(root / "shanghai", hours=hours, timezone="Asia/Shanghai") for hours in sessions)
    yield "Shanghai", 60, morning, afternoon


def column(horizon: float, fitting: Events, later: Events) -> dict[str, str]:
    config, tuned = calibrate(fitting, horizon=horizon).config, []
    elapsed = seconds(lambda: tuned.append(agents.tune(config, fitting)))
    (tactic,) = tuned
    ppo = agents.train(config, steps=PPO_STEPS, data=fitting, progress=False)
    played = agents.replay(
        config, later, {"tuned": tactic, "rule": as_policy(config, tactic.rule), "ppo": ppo}
    ).policies
    join, optimal = played["join"], played["optimal"]
    assert join.model_value is not None and optimal.model_value is not None
    return {
        "horizon, lot": f"{horizon} s, {config.market.lot_size:,g}",
        "what tune chose": tactic.method,
        "tuned less join: forecast": plus_minus(tactic.forecast.versus_join),
        "tuned less join: replayed": plus_minus(played["tuned"].value_versus_join),
        "tuned: forecast": plus_minus(tactic.forecast.value),
        "tuned: replayed": plus_minus(played["tuned"].value_interval),
        "threshold rule less join: replayed": plus_minus(played["rule"].value_versus_join),
        "PPO less join: replayed": plus_minus(played["ppo"].value_versus_join),
        "optimum less join: model": number(optimal.model_value - join.model_value, 3),
        "optimum less join: replayed": plus_minus(optimal.value_versus_join),
        "join: model": number(join.model_value, 3),
        "join: replayed": plus_minus(join.value_interval),
        "seconds to tune": f"{elapsed:.0f}",
    }


def main() -> None:
    if (root := data_folder()) is None:
        return
    with warnings.catch_warnings(action="ignore", category=ModelWarning):  # the table shows how far to trust each fit
        columns = {name: column(*split) for name, *split in splits(root)}
    rows = [(label, *(found[label] for found in columns.values())) for label in columns["AIG"]]
    print(TextTable(("ticks a lot, with 95% intervals", *columns), rows))


if __name__ == "__main__":
    main()
