"""Any policy, made ready for a replay: which observations it gets, and whether it comes from this very data."""

from collections.abc import Callable, Iterable
from contextlib import suppress
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from agents.backtest.episodes import Actor, actor_of
from agents.evaluation.baselines import YARDSTICKS, baselines
from agents.trading.candidates import IMBALANCE, JOIN, signal_columns
from agents.trading.formatting import warn
from agents.trading.optimum import GuardedOptimum
from agents.trading.tactic import Tactic
from lobenv.config.loading import config_to_dict
from lobenv.config.schema import Config
from lobenv.model.observation import decode, observation_scales
from lobenv.policies.view import Player, Policy, check_fit, known_scales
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


def _in_lots(tactic: Tactic) -> bool:
    return isinstance(tactic.choice, GuardedOptimum) or getattr(tactic.choice, "rounded_for", None) is not None


def prepare(name: str, policy: Policy, replayer: "Replayer", in_lots: bool) -> PreparedPolicy:
    """`in_lots` says which observations a policy gets that does not show how it was made."""
    if isinstance(policy, Tactic):
        fits = known_scales(policy).items() <= observation_scales(replayer.config).items()
        # The rules on true sizes read the book alike, however a config cuts the order into lots.
        if _in_lots(policy) or policy.config.task.horizon != replayer.config.task.horizon:
            check_fit(policy, replayer.config, f"{name!r}, whose folder can stand in place of a config,")
        in_model = policy if fits and policy.method != "signal" else None
        return PreparedPolicy(
            lambda seed: actor_of(policy.choice), replayer.with_rules(signals=policy.signals), in_model
        )
    scales = known_scales(policy)
    in_lots = "signals" not in scales if scales else in_lots
    shown = replayer.with_rules(signals=scales.get("signals"), skips=in_lots)
    view = replayer.config if in_lots else shown.observation_space()
    check_fit(policy, view, repr(name))
    return PreparedPolicy(lambda seed: Player(policy, view, seed=seed).actions, shown, policy if in_lots else None)


def prepared_baselines(replayer: "Replayer") -> dict[str, PreparedPolicy]:
    def constant(policy: Any) -> PreparedPolicy:
        return PreparedPolicy(lambda seed: int(np.argmax(policy.fixed_probabilities)), replayer, policy)

    def imbalance_in_lots(observations: Any) -> Any:
        rule = IMBALANCE if replayer.config.market.spread == 1 else JOIN
        return rule.actions(decode(replayer.config, observations))

    simple = {name: constant(baselines()[name]) for name in YARDSTICKS}
    return simple | {"imbalance": PreparedPolicy(lambda seed: actor_of(IMBALANCE), replayer, imbalance_in_lots)}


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
    if isinstance(policy, Tactic) and not _in_lots(policy):  # it knows only the size of the whole order
        for keys in (then, now):
            keys["market"]["quantity × lot_size"] = float(
                f"{keys['task']['quantity'] * keys['market']['lot_size']:.12g}"
            )
        units[1] = ("market", "quantity × lot_size")
    if changes := [(key, then[part][key], now[part][key]) for part, key in units if then[part][key] != now[part][key]]:
        told = " and ".join(f"{key} = {old:g}, which is now {new:g}" for key, old, new in changes)
        warn(f"{name!r} was {verb} with {told}, so it reads the book in other units. Use its own config.")
