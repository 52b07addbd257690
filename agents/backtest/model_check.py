"""A fitted model's predictions, held against a replay of the data that it was fitted to."""

from dataclasses import asdict, dataclass
from typing import TYPE_CHECKING, Any

import exact
from agents.backtest.episodes import EpisodeGrid
from agents.evaluation.baselines import baselines
from agents.trading.formatting import Interval, plus_minus
from lobenv.config.schema import Config
from lobenv.model.rules import LIMIT
from lobenv.policies.view import Player
from lobenv.support.text import TextTable, number

if TYPE_CHECKING:
    from lobenv.data import Events

AGREEMENT_TOLERANCE = 0.02  # ticks per lot: with much data even a harmless error lies outside the interval
_LABELS = {"join": "join", "optimal": "the optimum", "optimal_versus_join": "the optimum versus join"}


@dataclass(frozen=True)
class Prediction:
    """A value in ticks per lot: the model's, and a 95% interval for the replay's."""

    model: float
    replayed: Interval

    @property
    def holds(self) -> bool:
        low, high = self.replayed
        return low <= self.model <= high or abs(self.model - (low + high) / 2) <= AGREEMENT_TOLERANCE


@dataclass(frozen=True)
class ModelCheck:
    predictions: dict[str, Prediction]

    @property
    def warnings(self) -> tuple[str, ...]:
        """One warning that names every prediction that fails, or none."""
        misses = [
            f"for {_LABELS[name]} it predicts {number(found.model, 3)} and a replay gives {plus_minus(found.replayed)}"
            for name, found in self.predictions.items()
            if not found.holds
        ]
        advice = "Do not trade on the model's word: tune chooses a tactic by replay."
        return (f"The model disagrees with its own data: {'; '.join(misses)}. {advice}",) if misses else ()

    def table(self) -> TextTable:
        rows = [
            (_LABELS[name], number(found.model, 3), plus_minus(found.replayed), "yes" if found.holds else "no")
            for name, found in self.predictions.items()
        ]
        return TextTable(("value, in ticks per lot", "model", "replay of the same data", "agree"), rows)

    def to_dict(self) -> dict[str, Any]:
        return {name: asdict(found) | {"agrees": found.holds} for name, found in self.predictions.items()}


def check_model(config: Config, events: "Events") -> ModelCheck:
    """Under the model's own rules: at its spread alone, and with an order that the exchange pegs to the bid."""
    from lobenv.replay.replayer import ModelView, Replayer  # Polars is slow to load

    view = ModelView(Replayer(config, events).with_rules(pegged=True))
    view.check_model_suits()
    grid, solution = EpisodeGrid(view), exact.solve(config)
    predicted = [
        value / config.task.quantity for value in (exact.evaluate(config, baselines()["join"]).value, solution.value)
    ]
    replayed = [grid.values(grid.play(actor)) for actor in (LIMIT, Player(solution, config).actions)]
    pairs = zip(_LABELS, [*predicted, predicted[1] - predicted[0]], [*replayed, replayed[1] - replayed[0]], strict=True)
    return ModelCheck({name: Prediction(model, grid.interval(series)) for name, model, series in pairs})
