"""The page that `calibrate` writes: the paper's pictures, of the data and of the fit."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import CenteredNorm, LogNorm
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from agents.backtest.model_check import AGREEMENT_TOLERANCE, ModelCheck
from lobenv import Config, analyse_market
from lobenv.config.schema import ORDER_KINDS
from lobenv.data import Calibration, Events
from lobenv.data.calibration.diagnostics import IMBALANCE_EDGES, LATER_EVENTS, Evidence, Pair
from lobenv.support.text import TextTable
from lobtactic.figures.drawing import BLUE, GREEN, GREY, ORANGE, RED, draw_long_run_move, panels, queue_grid
from lobtactic.reports.calibration_tables import describe_data, fit_table, skipped_tables
from lobtactic.reports.page import Page

_QUEUES = ("this queue (lots)", "queue across (lots)")
_BEFORE = ("emptied queue before (lots)", "queue across before (lots)")


def calibration_page(events: Events, fit: Calibration, config: Config, check: ModelCheck | None) -> Page:
    evidence = Evidence(events, config)
    moves = evidence.moves_per_second()
    page = Page(f"A market fitted to {events.instrument or 'your data'}").paragraph(f"{describe_data(events)}.")
    for warning in fit.warnings:
        page.warning(warning)
    for table in (fit_table(fit, config), *skipped_tables(events)):
        page.table(table)

    if check:
        page.heading("The model against a replay").paragraph(
            "What the model predicts that a policy earns, and what it earns when played over the data of the fit, with "
            "a 95% interval. Join rests at the best price until it is filled. The two agree if the model lies in the "
            f"interval, or within {AGREEMENT_TOLERANCE} of its middle. That is the least to ask of a model: it does "
            "not show that the optimum will do as well on other days."
        ).table(check.table())
    page.heading("Imbalance").paragraph(
        "Imbalance is (bid − ask) / (bid + ask), with the sign turned for a seller's order. On the right, the model's "
        "long-run move should follow the move that the data shows."
    ).figure(_imbalance(evidence), "Imbalance before each kind of order, and the later price move against imbalance")
    page.heading("Rates").paragraph(
        "The fitted flow at one queue. The growth ratio is lots added over lots taken: a queue tends to grow where it "
        "is blue. A full queue takes no limit order."
    ).figure(_rates(evidence), "Fitted rates and growth ratios")
    page.heading("Queues after a depletion").paragraph(
        "The fitted means once the spread has closed again, refills included. Books share a law unless held-out data "
        "shows that they differ."
    ).figure(_depletion(evidence), "Mean queues after a depletion")
    page.heading("The long-run move, and the data behind each book").figure(
        _long_run(evidence, config), "The long-run move, and the time spent in each book"
    )
    page.heading("Queue sizes, in the model and in the data").paragraph(
        f"The first two pictures start wherever one queue is at least twice the other. The price moves {moves.data:.3g}"
        f" times a second in the data, and {moves.model:.3g} times in the model."
    ).figure(_checks(evidence), f"Queue sizes after {LATER_EVENTS} events and over all time, in the model and the data")
    page.heading("Shrinkage").paragraph(
        "Each book's counts are mixed with this many imagined observations that follow a smoother fit. Held-out "
        "likelihood chose the numbers; 0 marks a part that needed none."
    )
    strengths = [(part.replace("_", " "), f"{strength:,g}") for part, strength in fit.strengths.items()]
    return page.table(TextTable(("part of the fit", "strength"), strengths))


def _imbalance(evidence: Evidence) -> Figure:
    figure, (means, laws, moves) = panels(1, 3, (11, 3.4))
    mean, places = evidence.mean_imbalance(), np.arange(len(ORDER_KINDS))
    means.bar(places - 0.2, mean.data, 0.4, color=BLUE, label="data")
    means.bar(places + 0.2, mean.model, 0.4, color=ORANGE, label="model")
    means.set(xticks=places, xticklabels=ORDER_KINDS, ylabel="mean imbalance", title="Before each kind of order")

    centres = (IMBALANCE_EDGES[1:] + IMBALANCE_EDGES[:-1]) / 2
    laws.plot(centres, evidence.imbalance_law("limit"), "o-", color=GREEN, label="limit")
    laws.plot(centres, evidence.imbalance_law("cancel", "market"), "s-", color=RED, label="cancel or market")
    laws.set(xlabel="imbalance", ylabel="share of orders", ylim=0, title="Its distribution")

    move = evidence.later_move()
    moves.plot(centres, move.data, "o-", color=BLUE, label=f"data, {evidence.later_seconds:g} s later")
    moves.plot(centres, move.model, "s--", color=ORANGE, label="model, in the long run")
    moves.set(xlabel="imbalance", ylabel="mean move of the mid (ticks)", title="The later price move")
    for axes in (means, moves):
        axes.axhline(0, color=GREY, linewidth=0.8)
    for axes in (means, laws, moves):
        axes.legend(frameon=False)
    return figure


def _heat_map(axes: Axes, values: Any, labels: tuple[str, str], title: str, unit: str, **style: Any) -> None:
    axes.figure.colorbar(queue_grid(axes, values, labels, **style), ax=axes, label=unit)
    axes.set_title(title)


def _ratio_map(axes: Axes, ratio: Any, labels: tuple[str, str], title: str) -> None:
    logarithm = np.log2(np.where(ratio > 0, ratio, np.nan))
    _heat_map(axes, logarithm, labels, title, "log₂ of the ratio", cmap="RdBu", norm=CenteredNorm())


def _rates(evidence: Evidence) -> Figure:
    figure, axes = panels(2, 3, (11, 6.2))
    for panel, kind in zip(axes, ORDER_KINDS, strict=False):
        _heat_map(panel, evidence.lots_per_second(kind), _QUEUES, f"{kind.title()} orders", "lots a second", vmin=0)
    taken, growth = evidence.lots_per_second("cancel", "market"), evidence.growth_ratio()
    _heat_map(axes[3], taken, _QUEUES, "Cancel and market orders", "lots a second", vmin=0)
    _ratio_map(axes[4], growth, _QUEUES, "Growth ratio of this queue")
    _ratio_map(axes[5], growth.T, _QUEUES, "Growth ratio across")
    return figure


def _depletion(evidence: Evidence) -> Figure:
    figure, axes = panels(1, 3, (11, 3.2))
    emptied, across = evidence.after_depletion()
    _heat_map(axes[0], emptied, _BEFORE, "New queue, emptied side", "lots", vmin=0)
    _heat_map(axes[1], across, _BEFORE, "New queue across", "lots", vmin=0)
    _ratio_map(axes[2], emptied / across, _BEFORE, "Emptied side / across")
    return figure


def _long_run(evidence: Evidence, config: Config) -> Figure:
    figure, (move, time) = panels(1, 2, (9, 3.6))
    draw_long_run_move(move, analyse_market(config).long_run_move)
    move.set_title("The long-run move")
    _heat_map(time, evidence.seconds, _QUEUES, "Time in each book", "seconds", norm=LogNorm())
    return figure


def _checks(evidence: Evidence) -> Figure:
    figure, axes = panels(1, 3, (11, 3.2))
    laws: list[Pair] = [*evidence.later_queues(), evidence.queue_sizes()]
    titles = (f"Longer queue, {LATER_EVENTS} events on", f"Shorter queue, {LATER_EVENTS} events on", "Over all time")
    for panel, law, title in zip(axes, laws, titles, strict=True):
        sizes = np.arange(1, len(law.data) + 1)
        panel.bar(sizes, law.data, color=BLUE, label="data")
        panel.plot(sizes, law.model, "o-", color=ORANGE, markersize=4, label="model")
        panel.set(xlabel="queue (lots)", ylabel="share", title=title)
        panel.xaxis.set_major_locator(MaxNLocator(integer=True))
        panel.legend(frameon=False)
    return figure
