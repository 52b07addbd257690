"""The page that `tune` writes: the tactic in words, as a map and in shares, and the evidence for it."""

import numpy as np
from matplotlib.figure import Figure

from agents.recorded.replaying import CAVEAT
from agents.recorded.selection import FOLDS
from agents.recorded.tactic import ACTION_WORDS, Tactic
from agents.recorded.trials import plus_minus
from lobenv.data import Events
from lobenv.support.text import TextTable, number
from lobtactic.figures import policy_maps
from lobtactic.figures.drawing import BLUE, GREY, panels
from lobtactic.reports.calibration_tables import describe_data
from lobtactic.reports.page import Page

_FILLS = {"limit": "by limit order", "market": "by a market order of its own choice", "deadline": "at the deadline"}


def tuning_page(events: Events, tactic: Tactic) -> Page:
    market, task = tactic.config.market, tactic.config.task
    forecast, validation = tactic.tables()
    page = Page(f"A tactic tuned on {events.instrument or 'your data'}").paragraph(
        f"{describe_data(events)}. The task is to trade {task.quantity} × {market.lot_size:g} within {task.horizon:g} "
        f"s, deciding every {task.interval:g} s with a latency of {task.latency:g} s. Value is measured against the "
        f"{task.benchmark.replace('_', '-')} price, in ticks of {market.tick_size:g} a lot, after fees."
    )
    page.heading("The tactic").paragraph(tactic.verdict()).paragraph(
        "Join is the plain tactic of resting at the best price until filled. Imbalance is (own − across) / (own + "
        "across), from other traders' lots in the agent's own queue and in the queue across. Whatever is left at the "
        "deadline goes as a market order."
    ).table(forecast).paragraph(f"The forecast holds while the market stays as it was. {CAVEAT}")

    page.heading("As a map").paragraph("The action in each book, for an agent out of the book and for one that rests.")
    late = min(task.horizon, max(task.horizon / 10, task.interval))
    for time_left in (task.horizon, late) if tactic.method == "model" else (task.horizon,):
        figure = policy_maps(tactic.config, {"tuned": tactic}, time_left=time_left, ahead=1)
        page.figure(figure, f"The tactic's actions with {time_left:g} s left")

    page.heading("In shares").paragraph("What the tactic does when it is played over all the data.")
    decisions = [
        (ACTION_WORDS[name], f"{taken['share']:.1%}", " to ".join(number(edge, 2) for edge in taken["imbalance"]))
        for name, taken in tactic.evidence["decisions"].items()
    ]
    page.table(TextTable(("the tactic", "share of decisions", "imbalance, four times in five"), decisions))
    lots = [(_FILLS[name], f"{share:.1%}") for name, share in tactic.evidence["lots"].items()]
    page.table(TextTable(("lots traded", "share"), lots))

    page.heading("The evidence").paragraph(
        f"The data is cut into {FOLDS} blocks of time. Each candidate is made from all blocks but one, the model's fit "
        "included, and played on that one. The last row treats the choice among the candidates in the same way, and "
        "the tactic leaves join only if that row's whole interval is above 0. The best threshold rule on all the data "
        f"is: {tactic.rule}"
    ).table(validation)
    return _with_latency(page.heading("Latency"), tactic)


def _with_latency(page: Page, tactic: Tactic) -> Page:
    if not (points := tactic.evidence["latency"]):
        return page.paragraph("The tactic is join, so it has no edge over join for latency to take away.")
    on_events = " Under a latency, decisions fall at grid times only." * (tactic.config.task.decisions == "event")
    page.paragraph(
        "The edge on unseen blocks if each action takes effect this long after it is chosen. The tactic is not tuned "
        f"again, and join is just as late.{on_events}"
    ).figure(_latency_figure(tactic), "The edge over join against latency")
    rows = [(f"{point['seconds']:g}", plus_minus(point["versus_join"])) for point in points]
    return page.table(TextTable(("latency (s)", "value less join's"), rows))


def _latency_figure(tactic: Tactic) -> Figure:
    figure, (axes,) = panels(1, 1, (6.5, 3.2))
    seconds = [point["seconds"] for point in tactic.evidence["latency"]]
    low, high = np.transpose([point["versus_join"] for point in tactic.evidence["latency"]])
    axes.fill_between(seconds, low, high, color=BLUE, alpha=0.2, linewidth=0, label="95% interval")
    axes.plot(seconds, (low + high) / 2, "o-", color=BLUE, markersize=4)
    axes.axhline(0, color=GREY, linewidth=0.8)
    axes.set(xlabel="latency (s)", ylabel="value less join's (ticks a lot)")
    axes.legend(frameon=False)
    return figure
