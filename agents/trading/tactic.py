"""What `tune` gives: a policy, the evidence for it, and its file."""

from __future__ import annotations

import json
import os
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from agents.trading.candidates import JOIN, Candidate, SignalRule, ThresholdRule
from agents.trading.formatting import (
    Interval,
    describe_terms,
    describe_unplayed,
    in_units,
    plus_minus,
    verdict_of,
    warn,
    wrapped,
)
from agents.trading.optimum import GuardedOptimum
from exact.operators.space import StateSpace
from lobenv.config.loading import config_from_stored, config_to_dict, presets
from lobenv.config.schema import Config
from lobenv.model.observation import decode
from lobenv.model.rules import MARKET
from lobenv.replay.features import FIRST_SIGNAL
from lobenv.support.archive import load_archive, reporting_damage, save_archive
from lobenv.support.errors import InputError
from lobenv.support.files import PathLike
from lobenv.support.text import Shown, TextTable, number

TACTIC_VERSION = 2
TACTIC_FILE = "tactic.npz"
ACTION_WORDS = {"cancel": "stays out", "limit": "rests", "market": "sends a market order"}

_EVIDENCE = ("episodes", "markout_seconds", "validation", "decisions", "lots", "latency")
_LATER_EVIDENCE = (
    *("no_model", "signals", "units", "fees", "data", "unplayed"),
    *("gone_at", "generous_versus_join", "blocks", "warnings"),
)


class Forecast(NamedTuple):
    """95% intervals in ticks per lot: for the config's return, and for its difference to that of `join`."""

    value: Interval
    versus_join: Interval


@dataclass(frozen=True, eq=False)
class Tactic(Shown):
    """A tactic chosen by `tune`. It is a policy. Print it for what it does and what it should earn.

    Attributes:
        config: What it was tuned for. Where no model fits the data, its market has no orders, and cannot be solved.
        choice: The tactic itself. `str(choice)` puts it in words.
        forecast: What it should earn on later data, as the 95% intervals `value` and `versus_join`, in ticks per lot.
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
        """Which kind of candidate was chosen: "join", "threshold", "signal" or "model"."""
        if isinstance(self.choice, ThresholdRule):
            return "join" if self.choice == JOIN else "threshold"
        return "signal" if isinstance(self.choice, SignalRule) else "model"

    @property
    def signals(self) -> tuple[str, ...]:
        """The names of your own signals that it needs."""
        return self.choice.signals if isinstance(self.choice, SignalRule) else ()

    def predict(
        self, obs: ArrayLike, state: Any = None, episode_start: Any = None, deterministic: bool = True
    ) -> tuple[NDArray[np.int64], None]:
        """The action for an observation or a batch, in the form that Stable-Baselines3 gives it.

        `LOBTactic-v0` and `LOBReplay-v0` show no signals, so there a signal rule warns, and plays `rule`.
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
        if isinstance(choice, SignalRule):
            warn("These observations hold no signals, so the tactic plays its threshold rule. Use LOBReplay-v1.")
            choice = self.rule
        actions = choice.actions(decode(self.config, values.reshape(-1, *values.shape[-1:])))
        return actions.reshape(values.shape[:-1])[()], None

    def _summary(self) -> str:
        return f"{self.method}, forecast to earn {plus_minus(self.forecast.versus_join)} over join"

    def _parts(self) -> list[str | TextTable]:
        forecast, validation = self.tables()
        parts: list[str | TextTable] = [describe_terms(self.config), self.verdict(), forecast, *self.limits()]
        parts += [validation, *self.details()]
        if unplayed := self.evidence.get("unplayed"):
            parts.append(describe_unplayed(unplayed))
        return wrapped(parts)

    def verdict(self) -> str:
        """Why it was chosen, and what it does."""
        if self.method == "join":
            return f"No candidate beat join by enough on unseen data, so the tactic is join. {self.choice}"
        habits = [
            f"{ACTION_WORDS[name]} in {taken['share']:.1%} of its decisions, mostly at an imbalance from "
            + " to ".join(number(edge, 2) for edge in taken["imbalance"])
            for name, taken in self.evidence["decisions"].items()
        ]
        is_clear = verdict_of(self.forecast.versus_join) == "beats join"
        how = "beat join" if is_clear else "did better than join, though by no more than chance might,"
        return f"The tactic {how} on data that it had not seen. {self.choice} It {'; it '.join(habits)}."

    def limits(self) -> list[str]:
        """A paragraph on the fees, the latency and the fills under which the edge is gone, if there is an edge."""
        if not (self.evidence.get("gone_at") and self.evidence["latency"]):
            return []
        gap, latency = (self.evidence["gone_at"][key] for key in ("fee_gap", "latency"))
        sentences = []
        if gap is not None:
            amount = f"{gap * self.config.market.tick_size:.2g} per share ({gap:.2g} tick)"
            sentences.append(f"The edge is gone once the taker's fee exceeds the maker's by {amount}.")
        elif self.config.task.utility == "identity":
            sentences.append("The tactic crosses no more than join does, so a higher taker's fee leaves its edge.")
        if latency is not None:
            sentences.append(f"The edge is gone at a latency of about {latency:.2g} s.")
        else:
            sentences.append(
                f"Some edge is left at {self.evidence['latency'][-1]['seconds']:g} s, the longest latency tried."
            )
        if generous := self.evidence["generous_versus_join"]:
            sentences.append(
                f"This data cannot settle the fills: if every trade at the best price counts, the edge is "
                f"{plus_minus(generous)}."
            )
        return [" ".join(sentences)]

    def tables(self) -> tuple[TextTable, TextTable]:
        """The forecast, and how each candidate did in validation."""
        units = self.evidence.get("units")
        header = ("forecast, 95%", "ticks per lot" if self.config.task.utility == "identity" else "utility per lot")
        forecast = [
            (label, plus_minus(interval), *in_units(interval, units))
            for label, interval in zip(("value", "less join's"), self.forecast, strict=True)
        ]
        validated = [(name, plus_minus(edge)) for name, edge in self.evidence["validation"].items()]
        return (
            TextTable((*header, *(("currency for the order", "basis points") if units else ())), forecast),
            TextTable(("candidate, on unseen blocks of time", "value less join's"), validated),
        )

    def details(self) -> list[TextTable]:
        """The result of each block of time, and what each signal adds."""
        if "blocks" not in self.evidence:
            return []
        blocks = [(block["from"], plus_minus(block["versus_join"])) for block in self.evidence["blocks"]]
        signals = [(signal["name"], plus_minus(signal["adds"])) for signal in self.evidence["signals"]]
        return [
            TextTable(("unseen block, from", "value less join's"), blocks),
            TextTable(("signal", "adds to the signal rule"), signals),
        ]

    def to_dict(self) -> dict[str, Any]:
        """All but the config and a candidate's arrays, in plain types for JSON."""
        return {
            "method": self.method,
            "description": str(self.choice),
            "margin": getattr(self.choice, "margin", None),
            "rule": {"stay_out_below": self.rule.stay_out_below, "cross_above": self.rule.cross_above},
            "forecast": self.forecast._asdict(),
            **self.evidence,
        }

    def save(self, folder: PathLike) -> None:
        """Write `folder/tactic.npz`, atomically, for `load_agent`. A tactic that is there already is replaced."""
        choice, header = self.choice, self.to_dict() | {"config": config_to_dict(self.config)}
        header |= {"rule_in_lots": self.rule.rounded_for is not None, "needs": self.signals}
        arrays: dict[str, NDArray[Any]] = {}
        if isinstance(choice, GuardedOptimum):
            arrays["table"] = choice.table.reshape(-1, *choice.space.shape)
        elif isinstance(choice, SignalRule):
            arrays["weights"] = choice.weights
        save_archive(Path(folder) / TACTIC_FILE, "tactic", TACTIC_VERSION, header, arrays)


def holds_tactic(path: Path) -> bool:
    """Whether a file claims to be a tactic, by its name or its header. If not, its own reader will say what it is."""
    with suppress(Exception), open(path, "rb") as file, np.lib.npyio.NpzFile(file) as archive:
        return json.loads(archive["header"].tobytes())["format"] == "lobtactic-tactic"
    return path.name == TACTIC_FILE


def tactic_at(source: Any) -> Tactic | None:
    """A tactic as it is, or from a tuned folder or its file. None for anything else."""
    if not isinstance(source, str | Path):
        return source if isinstance(source, Tactic) else None
    path = Path(source, TACTIC_FILE) if os.path.isdir(source) else Path(source)
    return load_tactic(path) if os.path.isfile(path) and holds_tactic(path) else None


def config_and_data(first: Any, second: Any) -> tuple[Any, Any]:
    """The two arguments of `tune` and `replay`, of which the first may be left out."""
    if second is not None:
        return first, second
    if isinstance(first, Config | Mapping) or tactic_at(first) or (isinstance(first, str) and first in presets()):
        raise InputError("There is a config or a tactic, and no data. Give the data after it.")
    return None, first


def load_tactic(path: Path, utility: Any = None) -> Tactic:
    header, arrays = load_archive(path, "tactic", TACTIC_VERSION)
    with reporting_damage(path, "tactic"):
        config = config_from_stored(header["config"], path, utility)
        rule = ThresholdRule(float(header["rule"]["stay_out_below"]), float(header["rule"]["cross_above"]))
        if not (abs(rule.stay_out_below) <= 1 and abs(rule.cross_above) <= 1):
            raise ValueError("its thresholds are not from -1 to 1")
        if rule != JOIN:
            in_lots = header["version"] == 1 or header["rule_in_lots"]
            rule = replace(rule, spread=config.market.spread, rounded_for=config if in_lots else None)
        choice: Candidate
        if header["method"] == "model":
            table = arrays["table"]
            space = StateSpace(config, table.shape[1] // 2 * config.task.tracks_gain)
            if table.shape != (config.task.grid_size, *space.shape) or table.dtype != np.uint8 or table.max() > MARKET:
                raise ValueError(f"its table of shape {table.shape} does not fit its config")
            choice = GuardedOptimum(float(header["margin"]), space, table.reshape(len(table), -1))
        elif header["method"] == "signal":
            weights, signals = arrays["weights"].astype(float), tuple(map(str, header["needs"]))
            if weights.shape != (FIRST_SIGNAL + len(signals) + 1,) or not np.isfinite(weights).all():
                raise ValueError("its weights do not fit its signals")
            choice = SignalRule(weights, float(header["margin"]), signals)
        else:
            choice = {"join": JOIN, "threshold": rule}[header["method"]]
        forecast = Forecast(**{key: (float(low), float(high)) for key, (low, high) in header["forecast"].items()})
        evidence = {key: header[key] for key in (*_EVIDENCE, *(key for key in _LATER_EVIDENCE if key in header))}
        return Tactic(config, choice, forecast, rule, evidence)
