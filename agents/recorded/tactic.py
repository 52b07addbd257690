"""What `tune` gives: a policy, the evidence for it, and its file."""

import json
import textwrap
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from agents.recorded.candidates import JOIN, Candidate, GuardedOptimum, ThresholdRule
from agents.recorded.trials import Interval, plus_minus
from exact.operators.space import StateSpace
from lobenv.config.loading import config_from_stored, config_to_dict
from lobenv.config.schema import Config
from lobenv.model.observation import decode
from lobenv.model.rules import MARKET
from lobenv.support.archive import load_archive, reporting_damage, save_archive
from lobenv.support.files import PathLike
from lobenv.support.text import TextTable, number

TACTIC_VERSION = 1
TACTIC_FILE = "tactic.npz"
ACTION_WORDS = {"cancel": "stays out", "limit": "rests", "market": "sends a market order"}


class Forecast(NamedTuple):
    """95% intervals in ticks a lot: for the config's return, and for its difference to that of `join`."""

    value: Interval
    versus_join: Interval


@dataclass(frozen=True, eq=False, repr=False)
class Tactic:
    """A tactic chosen by `tune`. It is a policy. Print it for what it does and what it should earn.

    Attributes:
        config: What it was tuned for.
        choice: The tactic itself. `str(choice)` puts it in words.
        forecast: What it should earn on later data, as the 95% intervals `value` and `versus_join`, in ticks a lot.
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
        """Which kind of candidate was chosen: "join", "threshold" or "model"."""
        return "model" if isinstance(self.choice, GuardedOptimum) else "join" if self.choice == JOIN else "threshold"

    def predict(
        self, obs: ArrayLike, state: Any = None, episode_start: Any = None, deterministic: bool = True
    ) -> tuple[NDArray[np.int64], None]:
        """The action for an observation or a batch, in the form that Stable-Baselines3 gives it."""
        values = np.asarray(obs)
        actions = self.choice.actions(decode(self.config, values.reshape(-1, *values.shape[-1:])))
        return actions.reshape(values.shape[:-1])[()], None

    def __repr__(self) -> str:
        return f"<Tactic: {self.method}, forecast to earn {plus_minus(self.forecast.versus_join)} over join>"

    def verdict(self) -> str:
        """Why it was chosen, and what it does."""
        if self.method == "join":
            return f"No candidate clearly beat join on data that it had not seen, so the tactic is join. {self.choice}"
        habits = [
            f"{ACTION_WORDS[name]} in {taken['share']:.1%} of its decisions, mostly at an imbalance from "
            + " to ".join(number(edge, 2) for edge in taken["imbalance"])
            for name, taken in self.evidence["decisions"].items()
        ]
        return f"The tactic beat join on data that it had not seen. {self.choice} It {'; it '.join(habits)}."

    def tables(self) -> tuple[TextTable, TextTable]:
        """The forecast, and how each candidate did in validation."""
        forecast = [("value", plus_minus(self.forecast.value)), ("less join's", plus_minus(self.forecast.versus_join))]
        validated = [(name, plus_minus(edge)) for name, edge in self.evidence["validation"].items()]
        return (
            TextTable(("forecast", "ticks a lot, 95%"), forecast),
            TextTable(("candidate, on unseen blocks of time", "value less join's"), validated),
        )

    def __str__(self) -> str:
        return "\n\n".join(map(str, (textwrap.fill(self.verdict(), 100), *self.tables())))

    def to_dict(self) -> dict[str, Any]:
        """All but the config and a model's table of actions, in plain types for JSON."""
        return {
            "method": self.method,
            "description": str(self.choice),
            "margin": getattr(self.choice, "margin", None),
            "rule": asdict(self.rule),
            "forecast": self.forecast._asdict(),
            **self.evidence,
        }

    def save(self, folder: PathLike) -> None:
        """Write `folder/tactic.npz`, atomically, for `load_agent`. A tactic that is there already is replaced."""
        choice, header = self.choice, self.to_dict() | {"config": config_to_dict(self.config)}
        arrays = {"table": choice.table.reshape(-1, *choice.space.shape)} if isinstance(choice, GuardedOptimum) else {}
        save_archive(Path(folder) / TACTIC_FILE, "tactic", TACTIC_VERSION, header, arrays)


def holds_tactic(path: Path) -> bool:
    """Whether a file claims to be a tactic, by its name or its header. If not, its own reader will say what it is."""
    with suppress(Exception), open(path, "rb") as file, np.lib.npyio.NpzFile(file) as archive:
        return json.loads(archive["header"].tobytes())["format"] == "lobtactic-tactic"
    return path.name == TACTIC_FILE


def load_tactic(path: Path, utility: Any = None) -> Tactic:
    header, arrays = load_archive(path, "tactic", TACTIC_VERSION)
    with reporting_damage(path, "tactic"):
        config = config_from_stored(header["config"], path, utility)
        rule = ThresholdRule(**{key: float(value) for key, value in header["rule"].items()})
        if not (abs(rule.stay_out_below) <= 1 and abs(rule.cross_above) <= 1):
            raise ValueError("its thresholds are not from -1 to 1")
        choice: Candidate
        if header["method"] == "model":
            table = arrays["table"]
            space = StateSpace(config, table.shape[1] // 2 * config.task.tracks_gain)
            if table.shape != (config.task.grid_size, *space.shape) or table.dtype != np.uint8 or table.max() > MARKET:
                raise ValueError(f"its table of shape {table.shape} does not fit its config")
            choice = GuardedOptimum(float(header["margin"]), space, table.reshape(len(table), -1))
        else:
            choice = {"join": JOIN, "threshold": rule}[header["method"]]
        forecast = Forecast(**{key: (float(low), float(high)) for key, (low, high) in header["forecast"].items()})
        keys = ("episodes", "markout_seconds", "validation", "decisions", "lots", "latency")
        return Tactic(config, choice, forecast, rule, {key: header[key] for key in keys})
