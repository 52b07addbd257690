"""The page that `tune` writes: the tactic in words, as a map and in shares, and the evidence for it."""

import numpy as np
from matplotlib.figure import Figure

from agents.trading.formatting import CAVEAT, IMPACT_CAVEAT, describe_unplayed, plus_minus
from agents.trading.tactic import Tactic
from agents.tuning.selection import BLOCKS
from lobenv.data import Events
from lobenv.support.text import TextTable, number
from lobtactic.figures import policy_maps
from lobtactic.figures.drawing import BLUE, GREY, panels
from lobtactic.reports.calibration_tables import describe_data
from lobtactic.reports.page import Page
from lobtactic.reports.replay import name_files

_ACTIONS = {"cancel": "stays out", "limit": "rests", "market": "sends a market order"}


def tuning_page(events: Events, tactic: Tactic, warnings: list[str]) -> Page:
    task, (forecast, validation) = tactic.config.task, tactic.tables()
    page = Page(f"A tactic tuned on {events.instrument or 'your data'}").paragraph(tactic.verdict())
    for warning in warnings:
        page.warning(warning)
    page.table(forecast).paragraph(
        "Join is the plain tactic of resting at the best price until the order is filled or the deadline comes. The "
        "edge is what a tactic saves versus join, after fees. A basis point is a ten-thousandth of the price."
    )
    caveats = ["The forecast holds while the market stays as it was.", CAVEAT, *[IMPACT_CAVEAT] * task.is_clipped]
    page.paragraph(" ".join([*tactic.limits(), *caveats]))
    page.heading("What it was tuned on").paragraph(f"{describe_data(events)}, from {name_files(events)}.")
    page.paragraph(f"{tactic.terms()} It decides every {task.interval:g} s.")
    page.paragraph(describe_unplayed(tactic.evidence["unplayed"]))

    page.heading("The tactic").paragraph(tactic.behaviour()).paragraph(
        "The table counts decisions, and not shares: a tactic may decide to rest many times before it sends one market "
        "order. The imbalance is (own − across) / (own + across), from other traders' shares in the order's own queue "
        "and in the queue across. Near 1, the price is about to move against the order."
    )
    decisions = [
        (_ACTIONS[name], f"{taken['share']:.1%}", " to ".join(number(edge, 2) for edge in taken["imbalance"]))
        for name, taken in tactic.evidence["decisions"].items()
    ]
    page.table(TextTable(("the tactic", "share of decisions", "usual imbalance (middle 80%)"), decisions))
    if tactic.method in ("model", "threshold") and tactic.config.market.is_model:
        page.paragraph("The maps give its action in each book, out of the queue and resting in it.")
        late = min(task.horizon, max(task.horizon / 10, task.interval))
        for time_left in (task.horizon, late) if tactic.method == "model" else (task.horizon,):
            figure = policy_maps(tactic.config, {"tuned": tactic}, time_left=time_left, ahead=1)
            page.figure(figure, f"The tactic's actions with {time_left:g} s left")

    blocks, *signals = tactic.details()
    page.heading("The evidence").paragraph(
        f"The data is cut into {BLOCKS} blocks of time. Each candidate is made without one block, and then played on "
        "that block, for each block in turn."
    ).table(validation)
    page.paragraph(f"The best threshold rule on all the data is this: {tactic.rule}")
    if tactic.evidence["no_model"]:
        page.paragraph(f"No model is a candidate. {tactic.evidence['no_model']}")
    page.paragraph(
        "The choice among the candidates is judged in the same way, which gives the results below. The forecast is "
        "their mean, less an allowance for luck."
    ).table(blocks)
    for table in signals:
        page.heading("Signals").paragraph("How much lower the signal rule's edge is if it must do without each signal.")
        page.table(table)
    return _with_latency(page.heading("Latency"), tactic)


def _with_latency(page: Page, tactic: Tactic) -> Page:
    if not (points := tactic.evidence["latency"]):
        return page.paragraph("The tactic is join, so it has no edge over join for latency to take away.")
    on_events = " Decisions then fall at grid times only." if tactic.config.task.decisions == "event" else ""
    page.paragraph(
        "The forecast edge if each action takes effect this long after it is chosen. The tactic is not tuned "
        f"again, and join is just as late.{on_events}"
    ).figure(_latency_figure(tactic), "The edge over join against latency")
    rows = [(f"{point['seconds']:g}", plus_minus(point["versus_join"])) for point in points]
    return page.table(TextTable(("latency (s)", "edge, ticks a share"), rows))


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
    axes.set(xlabel="latency (s)", ylabel="edge (ticks a share)")
    axes.legend(frameon=False)
    return figure
