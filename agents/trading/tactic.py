"""What `tune` gives: a policy, the evidence for it, and the words that describe both."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from agents.trading.candidates import BASELINES, Candidate, ThresholdRule
from agents.trading.formatting import (
    CAVEAT,
    IMPACT_CAVEAT,
    Interval,
    amount,
    describe_terms,
    describe_unplayed,
    in_units,
    middle,
    plus_minus,
    unit_names,
    warn,
    wrapped,
)
from lobenv.config.loading import config_to_dict
from lobenv.config.schema import Config
from lobenv.model.observation import decode
from lobenv.replay.features import FIRST_SIGNAL
from lobenv.support.archive import save_archive
from lobenv.support.errors import InputError
from lobenv.support.files import PathLike, warn_of_old_report
from lobenv.support.text import Shown, TextTable

TACTIC_VERSION = 3
TACTIC_FILE = "tactic.npz"
OVERALL = "tune's own choice among them"  # in `evidence["validation"]`

_FILLS = {"limit": "by limit order", "market": "by its own market orders", "deadline": "at the deadline"}


class _Intervals(NamedTuple):
    value: Interval
    versus_join: Interval


class Forecast(_Intervals):
    """95% intervals in ticks per lot: for the config's return, and for its difference to that of `join`.

    It unpacks as that pair. With a clip, `versus_twap` is the difference to `twap`.
    """

    versus_twap: Interval | None = None

    def __new__(cls, value: Interval, versus_join: Interval, versus_twap: Interval | None = None) -> Forecast:
        forecast = super().__new__(cls, value, versus_join)
        forecast.versus_twap = versus_twap
        return forecast

    def _asdict(self) -> dict[str, Any]:
        return super()._asdict() | ({"versus_twap": self.versus_twap} if self.versus_twap else {})


@dataclass(frozen=True, eq=False)
class Tactic(Shown):
    """A tactic chosen by `tune`. It is a policy. Print it for what it does and what it should earn.

    Attributes:
        config: What it was tuned for. Where no model fits the data, its market has no orders, and cannot be solved.
        choice: The tactic itself. `str(choice)` puts it in words.
        forecast: What it should earn on later data, as the 95% intervals `value`, `versus_join` and, with a clip,
            `versus_twap`, in ticks per lot.
        rule: The best threshold rule on the same data, chosen or not, with `stay_out_below` and `cross_above`.
        evidence: Plain data on the validation, the tactic's behaviour and its edge by latency, as in `tune --json`.

    Examples:
        >>> import agents, lobenv.data
        >>> config = lobenv.load_config("paper", horizon=40, interval=10, taker_fee=-2)  # crossing is paid for
        >>> tactic = agents.tune(config, lobenv.data.record(config, 20_000), episodes=400)
        >>> tactic.evidence["lots"]["market"] > 0.5
        True
        >>> tactic.save("tuned")
        >>> agents.load_agent("tuned", config).forecast == tactic.forecast
        True
    """

    config: Config
    choice: Candidate
    forecast: Forecast
    rule: ThresholdRule
    evidence: Mapping[str, Any]

    @property
    def method(self) -> str:
        """Which kind of candidate was chosen: "threshold", "signal", "model", "network", or a baseline's name."""
        return self.choice.kind

    @property
    def signals(self) -> tuple[str, ...]:
        """The names of your own signals that it needs."""
        return self.choice.signals

    def predict(
        self, obs: ArrayLike, state: Any = None, episode_start: Any = None, deterministic: bool = True
    ) -> tuple[NDArray[np.int64], None]:
        """The action for an observation or a batch, in the form that Stable-Baselines3 gives it.

        `LOBTactic-v0` and `LOBReplay-v0` show no signals, so there a signal rule or a network warns, and plays `rule`.
        """
        values, choice = np.asarray(obs, np.float32), self.choice
        width, needed = values.shape[-1] if values.ndim else 0, FIRST_SIGNAL + len(self.signals)
        if width >= FIRST_SIGNAL:
            if self.signals and width != needed:
                raise InputError(
                    f"The tactic needs the signals {list(self.signals)}. Give the env those, in that order."
                )
            if not np.isfinite(values).all():
                raise InputError("The observation holds NaN or infinity. Pass it as the env returned it.")
            return choice.decide(values.reshape(-1, width)[:, :needed].copy()).reshape(values.shape[:-1])[()], None
        if not hasattr(choice, "actions"):
            warn("These observations hold no signals, so the tactic plays its threshold rule. Use LOBReplay-v1.")
            choice = self.rule
        actions = choice.actions(decode(self.config, values.reshape(-1, *values.shape[-1:])), self.config)
        return actions.reshape(values.shape[:-1])[()], None

    def _summary(self) -> str:
        return f"{self.method}, forecast to earn {plus_minus(self.forecast.versus_join)} over join"

    def _parts(self) -> list[str | TextTable]:
        push = [f"{CAVEAT} {IMPACT_CAVEAT}"] if self.config.task.is_clipped else []
        return wrapped([self.verdict(), self.tables()[0], self.behaviour(), self.terms(), *push])

    def in_detail(self) -> str:
        """What `tune --details` prints."""
        parts: list[str | TextTable] = [*self._parts(), *self.limits(), self.tables()[1], *self.details()]
        if unplayed := self.evidence.get("unplayed"):
            parts.append(describe_unplayed(unplayed))
        return "\n\n".join(map(str, wrapped(parts)))

    def terms(self) -> str:
        """The order, the latency and the fees that it was tuned for."""
        fees, share, cancel_first = map(self.evidence.get, ("fees", "volume_share", "cancel_first"))
        return describe_terms(self.config, None, fees, share, bool(cancel_first))

    def verdict(self) -> str:
        """Why it was chosen, and what it should save."""
        if self.method == "join":
            return "No candidate beat join by enough on data that it had not seen, so the tactic is join."
        units, edge = self.evidence.get("units"), self.forecast.versus_join
        how = "beat join" if edge[0] > 0 else "did better than join, though by no more than chance might,"
        who = f"The baseline {self.method}" if self.method in BASELINES else "The tactic"
        over_twap = self.forecast.versus_twap if self.method != "twap" else None
        also = f", and {amount(middle(over_twap), units)} versus TWAP" if over_twap else ""
        return (
            f"{who} {how} on data that it had not seen. On later data it should save about "
            f"{amount(middle(edge), units)} versus join{also}."
        )

    def behaviour(self) -> str:
        """What it does, and how its shares get traded."""
        shares = ", ".join(f"{share:.0%} {_FILLS.get(name, name)}" for name, share in self.evidence["lots"].items())
        return f"What it does: {self.choice} Of the order's shares it trades {shares}."

    def limits(self) -> list[str]:
        """A paragraph on the fees, the latency and the fills under which the edge is gone, if there is an edge."""
        if not (self.evidence.get("gone_at") and self.evidence["latency"]):
            return []
        gap, latency = (self.evidence["gone_at"][key] for key in ("fee_gap", "latency"))
        sentences, longest = [], self.evidence["latency"][-1]
        if gap is not None:
            fee = f"{gap * self.config.market.tick_size:.2g} per share ({gap:.2g} tick)"
            sentences.append(f"The edge is gone once the taker's fee exceeds the maker's by {fee}.")
        elif self.config.task.utility == "identity":
            sentences.append("The tactic crosses no more than join does, so a higher taker's fee leaves its edge.")
        if latency is not None:
            sentences.append(f"The edge is gone at a latency of about {latency:.2g} s.")
        else:
            edge = plus_minus(longest["versus_join"])
            doubt = "" if longest["versus_join"][0] > 0 else ", which cannot be told from none"
            sentences.append(f"At {longest['seconds']:g} s, the longest latency tried, the edge is {edge} tick{doubt}.")
        if generous := self.evidence["generous_versus_join"]:
            sentences.append(
                f"This data cannot settle the fills: if every trade at the best price counts, the edge is "
                f"{plus_minus(generous)} tick."
            )
        return [" ".join(sentences)]

    def tables(self) -> tuple[TextTable, TextTable]:
        """The forecast, and how each candidate did in validation."""
        units, forecast = self.evidence.get("units"), self.forecast
        rows = {"saving versus join": forecast.versus_join, "saving versus TWAP": forecast.versus_twap}
        rows[f"value against the {self.config.task.benchmark.replace('_', '-')} price"] = forecast.value
        cells = [(label, *in_units(found, units), plus_minus(found)) for label, found in rows.items() if found]
        validated = [(name, plus_minus(edge)) for name, edge in self.evidence["validation"].items() if name != OVERALL]
        return (
            TextTable(("forecast, 95% interval", *unit_names(self.config.task.utility, units)), cells),
            TextTable(("candidate, on blocks that it had not seen", "versus join, ticks a share"), validated),
        )

    def details(self) -> list[TextTable]:
        """The result of each block of time, and what each signal adds."""
        blocks = [(block["from"], plus_minus(block["versus_join"])) for block in self.evidence.get("blocks", ())]
        signals = [(signal["name"], plus_minus(signal["adds"])) for signal in self.evidence.get("signals", ())]
        tables = [
            TextTable(("unseen block of time, from", "versus join, ticks a share"), blocks),
            TextTable(("signal", "adds to the signal rule, ticks a share"), signals),
        ]
        return [table for table in tables if table.rows]

    def to_dict(self) -> dict[str, Any]:
        """All but the config and a candidate's arrays, in plain types for JSON."""
        paced = {"keeps_pace": True} if self.rule.keeps_pace else {}
        return {
            "method": self.method,
            "description": str(self.choice),
            "margin": getattr(self.choice, "margin", None),
            "rule": {"stay_out_below": self.rule.stay_out_below, "cross_above": self.rule.cross_above, **paced},
            "forecast": self.forecast._asdict(),
            **self.evidence,
        }

    def save(self, folder: PathLike) -> None:
        """Write `folder/tactic.npz`, atomically, for `load_agent`. A tactic that is there already is replaced."""
        header = self.to_dict() | {"config": config_to_dict(self.config)}
        header |= {"rule_in_lots": self.rule.reads_lots, "needs": self.signals}
        warn_of_old_report(Path(folder) / TACTIC_FILE)
        save_archive(Path(folder) / TACTIC_FILE, "tactic", TACTIC_VERSION, header, self.choice.arrays())
