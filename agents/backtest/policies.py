"""Any policy, made ready for a replay: which observations it gets, and whether it comes from this very data."""

from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from agents.backtest.episodes import Actor, actor_of
from agents.evaluation.baselines import baselines
from agents.trading.candidates import BASELINES, IMBALANCE, JOIN, Candidate, signal_columns
from agents.trading.formatting import warn
from agents.trading.tactic import Tactic
from lobenv.config.loading import config_from_stored, config_to_dict
from lobenv.config.schema import Config
from lobenv.model.observation import decode, observation_scales
from lobenv.model.rules import LIMIT
from lobenv.policies.view import Player, Policy, check_fit, known_scales
from lobenv.replay.signals import SignalHistory
from lobenv.support.errors import InputError

if TYPE_CHECKING:
    from lobenv.data import Events
    from lobenv.replay.replayer import Replayer


class PreparedPolicy(NamedTuple):
    """`actor` makes a new actor from a seed. `in_model` is the same policy for the solver, if it can be one."""

    actor: Callable[[int], Actor | int]
    replayer: "Replayer"
    in_model: Policy | None


def read_for(policies: Iterable[Policy], read: Callable[[list[str]], "Events"]) -> "Events":
    """The data with the signals that these policies need. Those that `tune` left unused may be among it as well."""
    needed: dict[str, None] = {}
    offered: dict[str, None] = {}
    for policy in policies:
        if isinstance(policy, Tactic):
            needed |= dict.fromkeys(policy.signals)
            offered |= dict.fromkeys(
                one["name"] for one in policy.evidence.get("signals", ())[len(signal_columns(())) :]
            )
        else:
            needed |= dict.fromkeys(known_scales(policy).get("signals", ()))
    if offered.keys() - needed:
        with suppress(InputError):
            return read(list(needed | offered))
    return read(list(needed))


def prepare(name: str, policy: Policy, replayer: "Replayer", events: "Events", in_lots: bool) -> PreparedPolicy:
    """`in_lots` says which observations a policy gets that does not show how it was made."""
    from lobenv.replay.replayer import ModelView  # Polars is slow to load

    config = replayer.config
    if isinstance(policy, Tactic):
        fits = known_scales(policy).items() <= observation_scales(config).items()
        # The rules on true sizes read the book alike, however a config cuts the order into lots.
        has_clips = policy.config.task.is_clipped or config.task.is_clipped
        if policy.choice.reads_lots or has_clips or policy.config.task.horizon != config.task.horizon:
            check_fit(policy, config, f"{name!r}, whose folder can stand in place of a config,")
        shown = _with_its_signals(replayer, events, policy.signals, policy.config)
        in_model = policy if fits and hasattr(policy.choice, "actions") else None
        return PreparedPolicy(lambda seed: actor_of(policy.choice), shown, in_model)
    scales = known_scales(policy)
    if in_lots := "signals" not in scales if scales else in_lots:
        shown = ModelView(replayer)
        if share := np.average(replayer.tape.spread != config.market.spread, weights=replayer.tape.seconds):
            warn(
                f"{name!r} observes LOBReplay-v0, so it is asked only at the model's spread. For the other "
                f"{share:.1%} of the time its order stays as it is, and out of the book until its first decision. "
                "A policy of LOBReplay-v1 is asked at every spread."
            )
    else:
        stored = getattr(policy, "training_record", {}).get("config")
        made_for = config_from_stored(stored, name, config.task.utility) if stored else config
        shown = _with_its_signals(replayer, events, scales.get("signals", replayer.signals), made_for)
    view = config if in_lots else shown.observation_space()
    check_fit(policy, view, repr(name))
    return PreparedPolicy(lambda seed: Player(policy, view, seed=seed).actions, shown, policy if in_lots else None)


def _with_its_signals(replayer: "Replayer", events: "Events", names: Sequence[str], made_for: Config) -> "Replayer":
    """A policy sees its signals on the scales that it was made with, whatever config it is replayed under."""
    if missing := [name for name in names if name not in events.signals]:
        raise InputError(f"The events hold no signal {missing[0]!r}. Read them with signals={list(names)!r}.")
    shown = replayer.with_rules(signals=names)
    if names and made_for.task.signal_scales != replayer.config.task.signal_scales:
        shown.history = SignalHistory(made_for, {name: events.signals[name] for name in names})
    return shown


def prepare_optimum(solution: Policy, replayer: "Replayer") -> PreparedPolicy:
    """At a spread that the model does not know, it rests, as the tactic that `tune` makes of it does."""
    from lobenv.replay.replayer import ModelView

    shown = ModelView(replayer, first_action=LIMIT)
    return PreparedPolicy(lambda seed: Player(solution, replayer.config).actions, shown, solution)


def prepared_baselines(replayer: "Replayer") -> dict[str, PreparedPolicy]:
    config = replayer.config

    def imbalance_in_lots(observations: Any) -> Any:
        rule = IMBALANCE if config.market.spread == 1 else JOIN
        return rule.actions(decode(config, observations), config)

    def prepared(candidate: Candidate, in_model: Policy) -> PreparedPolicy:
        return PreparedPolicy(lambda seed: actor_of(candidate), replayer, in_model)

    simple = {
        name: prepared(BASELINES[name], one) for name, one in baselines(config=config).items() if name in BASELINES
    }
    return simple | {"imbalance": prepared(IMBALANCE, imbalance_in_lots)}


def warn_of_origin(name: str, policy: Policy, config: Config, events: "Events") -> None:
    """Say so if the policy was made from this data, or in other units."""
    from lobenv.replay.provenance import was_seen  # Polars is slow to load

    record: dict[str, Any]
    if isinstance(policy, Tactic):
        verb, record = "tuned", {"data": policy.evidence.get("data"), "config": config_to_dict(policy.config)}
    else:
        verb, record = "trained", getattr(policy, "training_record", {})
    if record.get("data") and was_seen(record["data"], events):
        warn(f"{name!r} was {verb} on some or all of this data, which flatters its result. Replay it on later data.")
    if "config" not in record or not (verb == "tuned" or record.get("data")):
        return
    then, now = record["config"], config_to_dict(config)
    units = [("market", "tick_size"), ("market", "lot_size"), ("task", "interval")]
    if isinstance(policy, Tactic) and not policy.choice.reads_lots:  # it knows only the size of the whole order
        for keys in (then, now):
            keys["market"]["quantity × lot_size"] = float(
                f"{keys['task']['quantity'] * keys['market']['lot_size']:.12g}"
            )
        units[1] = ("market", "quantity × lot_size")
    if changes := [(key, then[part][key], now[part][key]) for part, key in units if then[part][key] != now[part][key]]:
        told = " and ".join(f"{key} = {old:g}, which is now {new:g}" for key, old, new in changes)
        warn(f"{name!r} was {verb} with {told}, so it reads the book in other units. Use its own config.")
