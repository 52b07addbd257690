"""What a replay found, and the words and tables that say it."""

import math
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field, replace
from typing import Any

from agents.trading.formatting import (
    CAVEAT,
    IMPACT_CAVEAT,
    Interval,
    amount,
    describe_unplayed,
    in_units,
    middle,
    plus_minus,
    unit_names,
    verdict_of,
    wrapped,
)
from lobenv.support.text import Shown, TextTable, number

OPTIMAL_NOTE = "The row optimal is the best policy of a model of the market. On real data others can beat it."
_MEASURES = (
    ("value", "value", 3),
    ("slippage", "shortfall", 3),
    ("by limit order", "fill_rate", 2),
    ("seconds", "execution_time", 1),
)


@dataclass(frozen=True)
class Replayed:
    """One policy's means over the episodes. Prices are ticks per lot, fees included, and intervals are of 95%.

    Attributes:
        markout: The mid some seconds after the last fill, less the price paid.
        markout_interval: An interval for it.
        versus_join, versus_cross: Intervals for its difference to that of `join` and of `cross`, paired by episode.
        value: The config's return, for each lot.
        value_interval: An interval for it.
        value_versus_join: An interval for its difference to that of `join`, paired by episode.
        shortfall: The slippage: the price paid, less the mid at the start.
        fill_rate: The share of lots filled by limit order.
        execution_time: Seconds until the last fill.
        model_value, model_shortfall, model_fill_rate, model_execution_time: What the model predicts for those four,
            or None where there is no model, or the policy has no exact value in it.
        generous_value_interval, generous_value_versus_join: Those two intervals if every trade at the best price
            counts, or None where the data settles the fills.
        value_versus_twap: With a clip, an interval for the value's difference to that of `twap`.
    """

    markout: float
    markout_interval: Interval
    versus_join: Interval
    versus_cross: Interval
    value: float
    value_interval: Interval
    value_versus_join: Interval
    shortfall: float
    fill_rate: float
    execution_time: float
    model_value: float | None = None
    model_shortfall: float | None = None
    model_fill_rate: float | None = None
    model_execution_time: float | None = None
    generous_value_interval: Interval | None = None
    generous_value_versus_join: Interval | None = None
    value_versus_twap: Interval | None = None


@dataclass(frozen=True)
class Replay(Shown):
    """What `replay` found. Print it for the verdict and the main table, or `in_detail()` for all the tables.

    Attributes:
        episodes: How many each policy played, half of them as a buyer and half as a seller.
        blocks: How many blocks of the bootstrap the data holds: about the number of independent observations.
        markout_seconds: How long after the last fill the mid is taken.
        policies: The results by name. Each has the attributes `value`, `value_interval`, `value_versus_join`,
            `value_versus_twap`, `markout`, `markout_interval`, `versus_join`, `versus_cross`, `shortfall`, `fill_rate`
            and `execution_time`, and the model's predictions, such as `model_value`. Prices are ticks per lot, and an
            interval is a pair `(low, high)` at 95%.
        unplayed: By cause, the share of the time at which no episode could start.
        units: What one tick per lot is in `currency` for the order and in `basis_points`. None under a utility.
        terms: The order, the latency and the fees, in words.
        volume_share: The order's size over the volume that trades in one horizon, or None if nothing trades.
        forecasts: For each tuned tactic that was replayed on its own terms, what `tune` forecast, as in its JSON.
        table: A Polars data frame with a row for each policy and episode: `policy`, `time` (the start, in nanoseconds
            since 1970), `side`, `value`, `value_versus_join`, `shortfall`, `markout`, `fill_rate`, `execution_time`.

    Examples:
        >>> import agents, lobenv.data
        >>> result = agents.replay(lobenv.data.record("price-taker", 3000), size=0.5, horizon=20, episodes=200)
        >>> result.table.filter(policy="cross")["shortfall"].unique().to_list()  # half the spread, every time
        [0.5]
    """

    episodes: int
    blocks: float
    markout_seconds: float
    policies: Mapping[str, Replayed]
    unplayed: Mapping[str, float] = field(default_factory=dict)
    units: Mapping[str, float] | None = None
    terms: str = ""
    volume_share: float | None = None
    forecasts: Mapping[str, Mapping[str, Interval]] = field(default_factory=dict)
    table: Any = field(default=None, compare=False)

    def to_dict(self) -> dict[str, Any]:
        """All but the table, in plain types for JSON."""
        return {key: value for key, value in asdict(replace(self, table=None)).items() if key != "table"}

    @property
    def subject(self) -> str:
        """The policy that the verdict is about: a tuned tactic, or else the best but `join`."""
        others = [name for name in self.policies if name != "join"]
        best = max(others, key=lambda name: self.policies[name].value)
        return next(iter(self.forecasts), "tuned" if "tuned" in others else best)

    def verdict(self) -> str:
        """What that policy saved, and whether its forecast held."""
        name, units = self.subject, self.units
        edge, over_twap = self.policies[name].value_versus_join, self.policies[name].value_versus_twap
        who = (
            "The tuned tactic" if name == "tuned" else name if name in self.forecasts else f"Leaving join aside, {name}"
        )
        who += "" if name == "tuned" or name in self.forecasts else " did best. It"
        if edge == (0, 0):
            text = f"{who} traded just as join did."
        else:
            doubt = ", which is within chance" if verdict_of(edge).startswith("cannot") else ""
            text = f"{who} {self._saved(edge)} versus join{doubt}."
        if over_twap and over_twap != (0, 0):
            text += f" Versus TWAP it {self._saved(over_twap)}."
        if name in self.forecasts and (promised := self.forecasts[name]["versus_join"]) != (0, 0):
            miss, margin = middle(edge) - middle(promised), math.hypot(edge[1] - edge[0], promised[1] - promised[0]) / 2
            outcome = "held" if abs(miss) <= margin else "was exceeded" if miss > 0 else "did not hold"
            text += f" Its forecast versus join, {amount(middle(promised), units)}, {outcome}."
        return text

    def _saved(self, edge: Interval) -> str:
        return f"{'saved' if middle(edge) >= 0 else 'lost'} {amount(abs(middle(edge)), self.units)}"

    def main_table(self) -> TextTable:
        rows, has_twap = [], self.is_clipped
        for name, result in self.policies.items():
            edge, over_twap = result.value_versus_join, result.value_versus_twap
            twap = [(in_units(over_twap, self.units) or [plus_minus(over_twap)])[-1]] if over_twap else []
            rows.append((name, *in_units(edge, self.units), plus_minus(edge), *twap, f"{result.fill_rate:.0%}"))
        units = unit_names("identity" if self.units else None, self.units)
        return TextTable(("saving versus join", *units, *["versus TWAP, bp"] * has_twap, "by limit order"), rows)

    @property
    def is_clipped(self) -> bool:
        return self.policies["join"].value_versus_twap is not None

    def caveat(self) -> str:
        return f"{CAVEAT} {IMPACT_CAVEAT}" if self.is_clipped else CAVEAT

    def _summary(self) -> str:
        return f"{', '.join(self.policies)} over {self.episodes:,} episodes"

    def _parts(self) -> list[str | TextTable]:
        method = f"Each policy played {self.episodes:,} orders, and ± gives a 95% interval."
        method += f" {OPTIMAL_NOTE}" if "optimal" in self.policies else ""
        if any(result.generous_value_interval for result in self.policies.values()):
            generous = self.policies[self.subject].generous_value_versus_join or (0.0, 0.0)
            method += (
                f" This data cannot settle the fills, and these are cautious. With generous ones, {self.subject} saves "
                f"{plus_minus(generous)} ticks a share."
            )
        return wrapped([self.verdict(), self.main_table(), f"{self.terms} {method}", self.caveat()])

    def details(self) -> list[str | TextTable]:
        """Each further table, after a paragraph that explains it."""

        def table(labels: tuple[str, ...], *keys: str) -> TextTable:
            rows = [(name, *(plus_minus(getattr(one, key)) for key in keys)) for name, one in self.policies.items()]
            return TextTable(("policy", *labels), rows)

        parts: list[str | TextTable] = [
            "Slippage is the price paid less the mid at the start, with fees. Value is the task's return, which under "
            "the arrival benchmark is the slippage with its sign turned, less any cost of waiting. Both are ticks a "
            "share.",
            self._measures(),
            f"The mark-out is the mid {self.markout_seconds:g} s after the last fill, less the price paid.",
            table(
                ("value", "mark-out", "mark-out versus join", "mark-out versus cross"),
                *("value_interval", "markout_interval", "versus_join", "versus_cross"),
            ),
        ]
        if any(result.generous_value_interval for result in self.policies.values()):
            parts.append("With generous fills, in which every trade at the best price counts:")
            parts.append(table(("value", "versus join"), "generous_value_interval", "generous_value_versus_join"))
        independent = f"The data holds about {self.blocks:.0f} independent stretches."
        return [*parts, f"{independent} {describe_unplayed(self.unplayed)}"]

    def in_detail(self) -> str:
        """What `replay --details` prints."""
        return "\n\n".join(map(str, [*self._parts(), *wrapped(self.details())]))

    def _measures(self) -> TextTable:
        has_model = any(result.model_value is not None for result in self.policies.values())
        rows = []
        for name, result in self.policies.items():
            rows.append((name, *(number(getattr(result, key), digits) for _, key, digits in _MEASURES)))
            if has_model and result.model_value is not None:
                predicted = (number(getattr(result, f"model_{key}"), digits) for _, key, digits in _MEASURES)
                rows.append((f"{name}, as the model predicts", *predicted))
        return TextTable(("policy", *(label for label, _, _ in _MEASURES)), rows)
