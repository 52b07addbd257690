"""The picture of how a large order is worked: the lots left against time."""

from __future__ import annotations

import reprlib
from collections.abc import Mapping
from itertools import cycle

from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from exact import Schedule
from lobenv import InputError
from lobtactic.figures.drawing import BLUE, GREEN, GREY, ORANGE, PURPLE, RED, literal, panels


def schedules(named: Mapping[str, Schedule], *, bands: bool = True) -> Figure:
    """The mean lots left against time, a line for each schedule. A drop at the very end is the deadline's order.

    Args:
        named: What `exact.schedule` returned, by name. They may come from different configs.
        bands: Whether to shade from the 10th to the 90th percentile of the lots left, over episodes.

    Returns:
        The figure.

    Examples:
        >>> import exact, lobenv
        >>> from lobtactic import figures
        >>> config = lobenv.load_config("paper", quantity=4, clip=1)
        >>> figures.schedules({"optimal": exact.schedule(config, exact.solve(config))}).savefig("schedule.png")
    """
    if not isinstance(named, Mapping) or not named or not all(isinstance(each, Schedule) for each in named.values()):
        raise InputError(
            f"named = {reprlib.repr(named)}. Give one or more schedules by name, as in "
            "{'ppo': exact.schedule(config, model)}."
        )
    figure, (axes,) = panels(1, 1, (9, 4.2))
    lines = []
    for found, colour in zip(named.values(), cycle((BLUE, RED, GREY, GREEN, PURPLE, ORANGE))):
        lines += axes.plot([*found.times, found.times[-1]], [*found.lots_left, 0], color=colour)
        if bands:
            axes.fill_between(found.times, found.quantile(0.1), found.quantile(0.9), color=colour, alpha=0.13, lw=0)
    axes.set(xlabel="time (s)", ylabel="lots left", xlim=(0, None), ylim=(0, None))
    axes.yaxis.set_major_locator(MaxNLocator(integer=True))
    axes.grid(alpha=0.3)
    axes.legend(lines, [literal(str(name)) for name in named], frameon=False)
    return figure
