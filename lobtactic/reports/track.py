"""The report of `train` and `compare` on a track: one page, and the numbers as JSON and CSV."""

from pathlib import Path

from agents.tracks.results import TRACK_RESULTS_VERSION, TrackComparison
from lobenv.support.archive import save_csv, save_json
from lobtactic import figures
from lobtactic.reports.page import Page

PAGE = "report.html"
_COLUMNS = ("value", "regret", "error", "method", "gap_closed")


def write(comparison: TrackComparison, out: Path) -> None:
    page = Page(f"The track {comparison.track}").table(comparison.table()).paragraph(comparison.caption())
    if comparison.learning_curves:
        page.heading("Learning curves").paragraph("The regret on episodes for validation. The learner never saw it.")
        page.figure(figures.learning_curves(comparison.learning_curves), "Learning curves")
    save_json(out / "results.json", "track-results", TRACK_RESULTS_VERSION, comparison.to_dict())
    rows = [
        [TRACK_RESULTS_VERSION, name, *(score[key] for key in _COLUMNS), *score["interval"]]
        for name, score in comparison.policies.items()
    ]
    save_csv(out / "results.csv", ["version", "policy", *_COLUMNS, "gap_closed_low", "gap_closed_high"], rows)
    page.save(out / PAGE)
