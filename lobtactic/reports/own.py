"""The commands' report, for a comparison that was made in Python."""

import reprlib
from pathlib import Path

from agents import Comparison
from agents.tracks.results import TrackComparison
from lobenv import InputError
from lobenv.support.files import PathLike, check_writable
from lobtactic.reports import comparison as config_report
from lobtactic.reports import track as track_report


def write_report(
    comparison: Comparison | TrackComparison,
    out: PathLike,
    *,
    name: str | None = None,
    time_left: float | None = None,
    ahead: int | None = None,
    left: int | None = None,
    seed: int = 0,
    overwrite: bool = False,
) -> Path:
    """Write the report of `lobtactic compare`: `report.html`, `results.json`, `results.csv` and `policy.png`.

    A track's report has no maps and no episode, so it takes none of the arguments that choose them.

    Args:
        comparison: What `agents.compare` returned, for a config or for a track.
        out: The folder, which is made if it is missing.
        name: For the page's title. By default the folder's name.
        time_left: Seconds left in the policy maps. By default half the horizon.
        ahead: Lots ahead of the order in the policy maps. By default 0.
        left: Lots still to trade in the policy maps.
        seed: Of the one episode that is drawn.
        overwrite: Replace a report that the folder holds. Otherwise it is refused.

    Returns:
        The path of the page.

    Examples:
        >>> import agents, lobtactic
        >>> comparison = agents.compare("few-samples", {"mine": agents.baselines()["wait"]}, episodes=100)
        >>> lobtactic.write_report(comparison, "report").as_posix()
        'report/report.html'
    """
    if not isinstance(comparison, Comparison | TrackComparison):
        raise InputError(f"comparison = {reprlib.repr(comparison)}. Give what agents.compare returned.")
    folder = Path(out)
    for file in config_report.FILES:
        check_writable(folder / file, overwrite, "overwrite=True")
    if isinstance(comparison, TrackComparison):
        if (name, time_left, ahead, left, seed) != (None, None, None, None, 0):
            raise InputError("A track's report takes no name, time_left, ahead, left or seed. Leave them out.")
        track_report.write(comparison, folder)
    else:
        view = config_report.View.checked(comparison.config, time_left, ahead, seed, left)
        config_report.write(comparison, name or folder.resolve().name, view, folder)
    return folder / config_report.PAGE
