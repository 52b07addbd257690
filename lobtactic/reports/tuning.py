"""The page that `tune` writes: the tactic in words, as a map and in shares, and the evidence for it."""

import numpy as np
from matplotlib.figure import Figure

from agents.backtest.replay import CAVEAT
from agents.trading.formatting import describe_terms, describe_unplayed, plus_minus
from agents.trading.tactic import ACTION_WORDS, Tactic
from agents.tuning.selection import BLOCKS
from lobenv.data import Events
from lobenv.support.text import TextTable, number
from lobtactic.figures import policy_maps
from lobtactic.figures.drawing import BLUE, GREY, panels
from lobtactic.reports.calibration_tables import describe_data
from lobtactic.reports.page import Page

_FILLS = {"limit": "by limit order", "market": "by a market order of its own choice", "deadline": "at the deadline"}


def tuning_page(events: Events, tactic: Tactic) -> Page:
    task, (forecast, validation) = tactic.config.task, tactic.tables()
    page = Page(f"A tactic tuned on {events.instrument or 'your data'}").paragraph(
        f"{describe_data(events)}. {describe_terms(tactic.config)} It decides every {task.interval:g} s. Value is "
        f"measured against the {task.benchmark.replace('_', '-')} price, after fees. "
        + describe_unplayed(tactic.evidence["unplayed"])
    )
    for warning in tactic.evidence["warnings"]:
        page.warning(warning)
    page.heading("The tactic").paragraph(tactic.verdict()).paragraph(
        "Join is the plain tactic of resting at the best price until filled. Imbalance is (own − across) / (own + "
        "across), from other traders' shares in the order's own queue and in the queue across. Whatever is left at the "
        "deadline goes as a market order."
    ).table(forecast)
    page.paragraph(" ".join([*tactic.limits(), "The forecast holds while the market stays as it was.", CAVEAT]))

    if tactic.method in ("model", "threshold") and tactic.config.market.is_model:
        page.heading("As a map").paragraph("The action in each book, out of the queue and resting in it.")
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

    blocks, signals = tactic.details()
    page.heading("The evidence").paragraph(
        f"The data is cut into {BLOCKS} blocks of time. Each candidate is made from all blocks but one, and played on "
        "that one. The last row treats the choice among the candidates in the same way, and gives the forecast. The "
        f"best threshold rule on all the data is: {tactic.rule}"
    ).table(validation)
    if tactic.evidence["no_model"]:
        page.paragraph(f"No model is a candidate. {tactic.evidence['no_model']}")
    page.paragraph("That last row, block by block:").table(blocks)
    page.heading("Signals").paragraph("The signal rule's edge on unseen blocks, less its edge without each signal.")
    page.table(signals)
    return _with_latency(page.heading("Latency"), tactic)


def _with_latency(page: Page, tactic: Tactic) -> Page:
    if not (points := tactic.evidence["latency"]):
        return page.paragraph("The tactic is join, so it has no edge over join for latency to take away.")
    on_events = " Decisions then fall at grid times only." if tactic.config.task.decisions == "event" else ""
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
    axes.set_xscale("symlog", linthresh=0.01, linscale=0.4)
    axes.set_xticks(seconds, [f"{latency:g}" for latency in seconds])
    axes.set_xlim(left=-0.003)  # the automatic margin would reach far into negative latencies
    axes.set(xlabel="latency (s)", ylabel="value less join's (ticks per lot)")
    axes.legend(frameon=False)
    return figure
