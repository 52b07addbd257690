"""The scoreboard of docs/tracks.md, and its plot: `python -m benchmarks.tracks [DIR]`.

The runs are kept in DIR, so the same command takes up an interrupted one. They run in this process, one at a time, and
each is printed with the processor time that its training and scoring took.
"""

import sys
import time
from collections import defaultdict
from pathlib import Path
from statistics import median

from matplotlib.ticker import EngFormatter, NullLocator

import agents
from agents.sweeps.summary import table
from agents.tracks.tracks import TRACKS
from lobtactic.figures.drawing import BLUE, GREY, ORANGE, panels
from lobtactic.reports.page import save_png

PLAN = Path(__file__).with_suffix(".toml")
PICTURE = Path(__file__).parents[1] / "docs" / "images" / "tracks.png"


def plot(groups: list[dict], references: dict[str, dict[str, float]]) -> None:
    figure, all_axes = panels(1, 3, (10, 3.6))
    for axes, track in zip(all_axes, TRACKS.values(), strict=True):
        learners = {track.baseline: BLUE, "dqn_few": "tab:green", "ppo_few": "tab:purple", "ppo": ORANGE}
        for algo, colour in learners.items():
            rows = [group for group in groups if (group["config"], group["algo"]) == (track.name, algo)]
            if not rows:
                continue
            steps, scores = [row["steps"] for row in rows], [row["gap_closed"] for row in rows]
            axes.plot(steps, [score["median"] for score in scores], "o-", color=colour, label=algo)
            axes.fill_between(
                steps, *zip(*(score["interval"] for score in scores), strict=True), color=colour, alpha=0.2
            )
        for name, closed in references[track.name].items():
            axes.axhline(closed, color=GREY, linestyle="--", label=name)
        axes.axhline(1, color=GREY, linewidth=0.8)
        axes.set(title=track.name, xscale="log", xticks=steps, xlabel="env steps", ylim=(-0.5, 1.05))
        axes.xaxis.set(major_formatter=EngFormatter(sep=""), minor_locator=NullLocator())
        axes.grid(axis="y", alpha=0.3)
        axes.legend(loc="lower right", frameon=False)
    all_axes[0].set_ylabel("gap closed")
    save_png(figure, PICTURE)


def on_training_markets(out: str) -> None:
    """The agents of `new-markets` that had its whole budget, on markets that they trained in."""
    track, scores = TRACKS["new-markets"], defaultdict(list)
    for agent in map(agents.load_agent, sorted(Path(out, track.name).rglob("agent.npz"))):
        if (record := agent.training_record)["settings"]["steps"] == track.budget:
            scores[record["algo"]].append(track.score(agent, training_markets=True).gap_closed)
    for algo, closed in scores.items():
        print(f"{algo} on training markets: {median(closed):.3f} [{min(closed):.3f}, {max(closed):.3f}]")


def main(out: str = "runs/tracks") -> None:
    began = time.process_time()

    def announce(message: str) -> None:
        nonlocal began
        print(f"{message} ({time.process_time() - began:.0f} s)", flush=True)
        began = time.process_time()

    summary = agents.sweep(PLAN, out, jobs=1, announce=announce)
    print(table(summary))
    on_training_markets(out)
    references: dict[str, dict[str, float]] = {name: {} for name in TRACKS}
    for track in TRACKS.values():
        for name, policy in track.references().items():
            score = track.score(policy)
            references[track.name][name] = score.gap_closed
            print(f"{track.name}, {name}: {score}")
    plot(summary["groups"], references)


if __name__ == "__main__":
    main(*sys.argv[1:])
