"""What stands behind a tuned tactic, as plain data: its blocks, its signals, and where its edge is gone."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from agents.backtest.episodes import Array, EpisodeGrid
from agents.trading.candidates import JOIN, Candidate, signal_columns
from agents.trading.formatting import Interval, middle, plus_minus, warnings_on_fills
from agents.tuning.selection import ALL_BLOCKS, Selection, without
from lobenv.model.rules import ACTION_NAMES
from lobenv.replay.features import TRUE_IMBALANCE
from lobenv.support.units import SECOND

if TYPE_CHECKING:
    from lobenv.replay.replayer import Replayer

_LATENCIES = (0.0, 0.01, 0.05, 0.2, 1.0, 5.0, 20.0, 100.0)  # seconds
_DISAGREEMENT = 1.5  # times the margin of a 95% interval: about three standard errors
_FEWEST_VALUES, _MOST_VALUES = 50, 50_000
_TOO_GOOD = 0.4  # of the variance of the mid's move


class Validated:
    """Each block, played by the candidate that was chosen without it.

    Attributes:
        edges: The value less `join`'s, at each start.
        warnings: What the findings so far give reason to doubt.
    """

    def __init__(self, selection: Selection, choices: Sequence[Candidate], noise: float) -> None:
        """`noise` is what the forecast takes off the edge. Every other edge loses the same share, so that all agree."""
        self._selection, self._choices, self._grid = selection, choices, selection.grid
        self._played = self._play(choices, self._grid.replayer)
        self.edges = self._grid.values(self._played) - selection.join
        self._share_of_noise = noise / self.edges.mean() if noise else 0.0
        self.warnings: list[str] = []

    def _expected(self, edges: Array) -> Interval:
        return shifted(self._grid.interval(edges), -self._share_of_noise * max(float(edges.mean()), 0.0))

    def _play(self, choices: Sequence[Candidate], replayer: "Replayer") -> NDArray[Any]:
        pairs = zip(choices, self._selection.starts, strict=True)
        return np.concatenate([self._selection.play(choice, starts, replayer) for choice, starts in pairs])

    def _edges_under(self, replayer: "Replayer") -> Array:
        ours, join = (self._play(choices, replayer) for choices in (self._choices, [JOIN] * len(self._choices)))
        return self._grid.values(ours) - self._grid.values(join)

    def by_block(self, is_kept: bool) -> list[dict[str, Any]]:
        starts, interval = self._selection.starts, self._grid.interval
        parts = np.split(self.edges, np.cumsum([len(block) for block in starts[:-1]]))
        latest, rest = interval(parts[-1]), interval(np.concatenate(parts[:-1]))
        margin = np.hypot(latest[1] - latest[0], rest[1] - rest[0]) / 2
        if abs(middle(latest) - middle(rest)) > _DISAGREEMENT * margin or (is_kept and latest[1] < 0):
            self.warnings.append(
                f"The latest block of the data disagrees with the rest: the edge over join is {plus_minus(latest)} "
                f"there, and {plus_minus(rest)} before. The market may have changed, so check on later data."
            )
        opens = np.datetime_as_string(self._grid.times[[block[0] for block in starts]].astype("M8[ns]"), "s", "UTC")
        return [
            {"from": str(time), "versus_join": list(interval(part))} for time, part in zip(opens, parts, strict=True)
        ]

    def with_generous_fills(self) -> list[float] | None:
        if not self._grid.fills_in_doubt:
            return None
        cautious = self._expected(self.edges)
        generous = self._expected(self._edges_under(self._grid.replayer.with_rules(generous=True)))
        self.warnings += warnings_on_fills({"the tactic": (cautious, generous)})
        return list(generous)

    def by_latency(self) -> tuple[list[dict[str, Any]], float | None]:
        """The edge if orders land sooner or later than was tuned for, and the latency at which it reaches 0."""
        task, points, before = self._grid.config.task, [], (0.0, 0.0)
        for latency in sorted({task.latency, *(seconds for seconds in _LATENCIES if seconds <= task.horizon / 2)}):
            edges = (
                self.edges if latency == task.latency else self._edges_under(self._grid.replayer.with_rules(latency))
            )
            points.append({"seconds": latency, "versus_join": list(self._expected(edges))})
            if latency > task.latency and edges.mean() <= 0:
                return points, float(np.interp(0, (edges.mean(), before[0]), (latency, before[1])))
            before = edges.mean(), latency
        return points, None

    def fee_gap_of_no_edge(self, edge: float) -> float | None:
        """The taker's fee less the maker's, in ticks, at which this edge is 0 if the tactic stays as it is."""
        grid, market = self._grid, self._grid.config.market
        join = self._play([JOIN] * len(self._choices), grid.replayer)
        more_crossed = grid.by_start(join["limit_lots"] - self._played["limit_lots"]).mean()
        if grid.config.task.utility != "identity" or more_crossed <= 0:
            return None
        return market.taker_fee - market.maker_fee + edge / float(more_crossed)

    def by_signal(self, signal_rules: Sequence[Candidate] | None) -> list[dict[str, Any]]:
        """What each signal adds to the signal rule's edge on unseen blocks, where that rule is a candidate."""
        selection, replayer, added = self._selection, self._grid.replayer, []
        for name, group in signal_columns(replayer.signals) if signal_rules else ():
            rules = [selection.best_signal(without(ALL_BLOCKS, block), group).candidate for block in ALL_BLOCKS]
            adds = selection.unseen_edges(signal_rules or rules) - selection.unseen_edges(rules)
            added.append({"name": name, "adds": list(self._grid.interval(adds))})
        for name in replayer.signals:
            if (share := _foretold_by(replayer, name)) > _TOO_GOOD:
                self.warnings.append(
                    f"The signal {name!r} foretells {share:.0%} of the variance of the price's next move. That is too "
                    "good unless it has seen the future: check that each value bears the time at which it was known."
                )
        return added


def shifted(interval: Interval, by: float) -> Interval:
    return interval[0] + by, interval[1] + by


def _foretold_by(replayer: "Replayer", name: str) -> float:
    """The largest share of the variance of the mid's move, to the next row or later, that a signal explains."""
    tape, task, (stamps, values) = replayer.tape, replayer.config.task, replayer.history.series[name]
    chosen = np.flatnonzero((stamps >= tape.time[0]) & (stamps < tape.time[-1]))
    chosen = chosen[:: len(chosen) // _MOST_VALUES + 1]
    times, values = stamps[chosen], values[1:][chosen]
    if len(times) < _FEWEST_VALUES:
        return 0.0
    rows, spans = tape.rows_at(times), np.geomspace(task.interval / 4, 4 * task.horizon, 12) * SECOND
    later = [rows + 1, *(tape.rows_at(times + round(span)) for span in spans)]
    last = np.flatnonzero(np.append(tape.starts[1:], True))
    last = last[np.searchsorted(last, rows)]  # a jump across a break would drown all other moves
    moves = [tape.mid(np.minimum(then, last)) - tape.mid(rows) for then in later]
    with np.errstate(invalid="ignore", divide="ignore"):  # a signal or a price may never change
        return float(np.nan_to_num(np.asarray(np.corrcoef([values, *moves]))[0, 1:] ** 2).max())


def behaviour(grid: EpisodeGrid, choice: Candidate) -> dict[str, Any]:
    """How often the tactic takes each action and at what imbalance, and how its lots are bought."""
    seen = []

    def watched(observations: Any, running: Any) -> Any:
        seen.append((choice.decide(observations[running]), observations[running, TRUE_IMBALANCE].astype(float)))
        return seen[-1][0]

    played, task = grid.play(watched), grid.config.task
    actions, leans = (np.concatenate(column) for column in zip(*seen, strict=True))
    decisions = {
        name: {"share": float(taken.mean()), "imbalance": np.quantile(leans[taken], [0.1, 0.9]).tolist()}
        for action, name in enumerate(ACTION_NAMES)
        if (taken := actions == action).any()
    }
    limit, deadline = (played[key] / task.quantity for key in ("limit_lots", "deadline_lots"))
    lots = {"limit": limit, "market": 1 - limit - deadline, "deadline": deadline}
    return {"decisions": decisions, "lots": {name: max(float(share.mean()), 0.0) for name, share in lots.items()}}
