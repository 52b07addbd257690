"""The report of `train` and `compare` on a track: one page, and the numbers as JSON and CSV."""

from pathlib import Path

from agents.tracks.results import TRACK_RESULTS_VERSION, TrackComparison
from lobenv.support.archive import save_csv, save_json
from lobtactic import figures
from lobtactic.reports.page import Page

PAGE = "report.html"
_COLUMNS = ("value", "regret", "error", "method", "gap_closed")
_ENTRY_COLUMNS = ("knows", "steps", "budget")


def write(comparison: TrackComparison, out: Path) -> None:
    page = Page(f"The track {comparison.track}").table(comparison.table()).paragraph(comparison.caption())
    for warning in comparison.warnings():
        page.warning(warning)
    if comparison.learning_curves:
        page.heading("Learning curves").paragraph("The regret on episodes for validation. The learner never saw it.")
        page.figure(figures.learning_curves(comparison.learning_curves), "Learning curves")
    save_json(out / "results.json", "track-results", TRACK_RESULTS_VERSION, comparison.to_dict())
    rows = [
        [
            TRACK_RESULTS_VERSION,
            name,
            *(score[key] for key in _COLUMNS),
            *score["interval"],
            *(score[key] for key in _ENTRY_COLUMNS),
            score.get("training_markets", {}).get("gap_closed"),
        ]
        for name, score in comparison.policies.items()
    ]
    header = ["version", "policy", *_COLUMNS, "gap_closed_low", "gap_closed_high", *_ENTRY_COLUMNS]
    save_csv(out / "results.csv", [*header, "gap_closed_on_training_markets"], rows)
    page.save(out / PAGE)
