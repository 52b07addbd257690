"""A trader's own terms, in shares and currency, as a config."""

import math
import re
import reprlib
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from lobenv.config.loading import ConfigLike, load_config
from lobenv.config.schema import MAX_QUANTITY, NO_ORDERS, Config
from lobenv.data.reading.event_table import Events
from lobenv.data.reading.read import read_events
from lobenv.data.tape import checked_positive, infer_tick
from lobenv.data.ticks import significant
from lobenv.support.checks import as_written, real_number
from lobenv.support.errors import InputError, ModelWarning

FEES = ("maker_fee", "taker_fee")
BASIS_POINT = 1e-4

_OPTIONAL = (*FEES, "latency", "size", "inventory_cost")
_DECISIONS, _DECISIONS_A_CLIP = 60, 20
_FEE = re.compile(r"\s*([-+]?(?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?)\s*(bps?)?\s*", re.IGNORECASE)


def events_of(data: Any, signals: Sequence[str] | None = None) -> Events:
    """Events as they are, or read from whatever `read_events` takes. Where `signals` are named, with those alone."""
    if data is None:
        raise InputError("There is no data. Give files of quotes and trades, or what read_events returns.")
    if not isinstance(data, Events):
        return read_events(data, signals=signals or ())
    if signals is None:
        return data
    names = [signals] if isinstance(signals, str) else signals
    if missing := [name for name in names if name not in data.signals]:
        raise InputError(f"The events hold no signal {missing[0]!r}. Read them with signals={list(names)!r}.")
    return replace(data, signals={name: data.signals[name] for name in names})


def mean_price(events: Events) -> float:
    return abs(float(np.mean(events.table["bid"].to_numpy() + events.table["ask"].to_numpy()))) / 2


def units_of(config: Config, events: Events) -> dict[str, float] | None:
    """What a tick per lot is in `currency` for the order, and in `basis_points`. A utility is no sum of money."""
    market, price = config.market, mean_price(events)
    if config.task.utility != "identity" or not price:
        return None
    size = config.task.quantity * market.lot_size
    return {"currency": market.tick_size * size, "basis_points": market.tick_size / price / BASIS_POINT}


def config_on_data(config: ConfigLike | None, events: Events, keys: Mapping[str, Any]) -> Config:
    """The config with these keys changed. With none, a task for `size` shares in a market that is no model.

    A fee that is text is in currency per share or, as in "0.5bp", in basis points. A number is in ticks as in any
    config, but in currency where there is none.
    """
    keys = {key: value for key, value in keys.items() if value is not None or key not in _OPTIONAL}
    fees = {key: keys.pop(key) for key in FEES if key in keys and (config is None or isinstance(keys[key], str))}
    if config is not None and "size" in keys:
        raise InputError("A config or a tuned folder gives the size itself, as quantity × lot_size. Leave out size.")
    loaded = _without_model(events, keys) if config is None else load_config(config, **keys)
    for key in FEES:
        if (fee := keys.get(key)) and (tick := loaded.market.tick_size) != 1:
            warnings.warn(
                f"After a config, {key} = {fee:g} is in ticks, which is {fee * tick:g} a share. For currency give "
                f"text, as in {key}='{fee:g}'. If you mean ticks, the keyword 'market.{key}' gives no warning.",
                ModelWarning,
                stacklevel=4,
            )
    in_ticks = {key: _in_currency(key, fee, events) / loaded.market.tick_size for key, fee in fees.items()}
    return load_config(loaded, **{key: significant(fee, 12) for key, fee in in_ticks.items()})


def fees_in_currency(keys: Mapping[str, Any], numbers_too: bool) -> dict[str, str]:
    """The fees that were given in currency or in basis points, as text, which means the same after any config."""
    given = {key: keys[key] for key in FEES if keys.get(key) is not None}
    return {key: str(as_written(fee)) for key, fee in given.items() if numbers_too or isinstance(fee, str)}


def after_tactic(fees: Mapping[str, str], keys: Mapping[str, Any]) -> dict[str, Any]:
    """The keys that change a tactic's config. Fees are in currency, and its own basis points are of the new prices."""
    if kept := [key for key in ("clip", "inventory_cost") if keys.get(key) is not None]:
        raise InputError(f"A tuned tactic keeps the {kept[0]} that it was tuned with. Leave it out, or tune anew.")
    fees = {**fees, **fees_in_currency(keys, numbers_too=True)}
    return {**keys, **{key: fee for key, fee in fees.items() if f"market.{key}" not in keys}}


def check_terms(keys: Mapping[str, Any]) -> None:
    """Refuse terms that cannot stand in place of a config."""
    names = {key.rpartition(".")[2] for key in keys}
    if missing := [name for name in ("size", "horizon") if name not in names]:
        raise InputError(
            f"With no config or tuned folder, the order needs a {' and a '.join(missing)}. Give shares or contracts, "
            "and seconds, as in --size 500 --horizon 60 (size=500, horizon=60 in Python)."
        )
    if names & {"quantity", "lot_size"}:
        raise InputError("With no config, size gives the whole order. Leave out quantity and lot_size.")


def _without_model(events: Events, keys: dict[str, Any]) -> Config:
    """The order is one lot, or with a clip the fewest lots of which the clip is a whole number."""
    check_terms(keys)
    task = {key.rpartition(".")[2]: value for key, value in keys.items()}
    size, horizon = real_number("size", task.pop("size"), 1e-9, 1e15), checked_positive("horizon", task["horizon"])
    latency = real_number("latency", task.get("latency", 0), 0, horizon / 2)
    clip, quantity = _in_lots(task.pop("clip", None), size)
    decisions = max(_DECISIONS, _DECISIONS_A_CLIP * math.ceil(quantity / clip))
    usual = {"horizon": horizon, "interval": max(horizon / decisions, 2 * latency), "benchmark": "arrival"}
    if "inventory_cost" in task:  # the same cost a share, however the order is cut into lots
        task["inventory_cost"] = real_number("inventory_cost", task["inventory_cost"], 0) / quantity
    usual |= {"footprint": False, **({"quantity": quantity, "clip": clip} if clip < quantity else {})}
    market = {"max_queue": 20, "tick_size": infer_tick(events), "lot_size": size / quantity, "impact": 1 / quantity}
    return load_config({"market": market | NO_ORDERS, "task": usual}, **task)


def _in_lots(clip: Any, size: float) -> tuple[int, int]:
    """The clip and the size, in the largest lots that give the clip most nearly without passing it."""
    share = 1.0 if clip is None else min(real_number("clip", clip, 1e-9, 1e15) / size, 1.0)
    quantities = np.arange(1, MAX_QUANTITY + 1)
    clips = np.floor(share * quantities * (1 + 1e-12))
    if not clips.any():
        raise InputError(
            f"clip = {clip:g} cuts the size of {size:g} into over {MAX_QUANTITY:,} orders. Both are in shares or "
            f"contracts. Give a clip of {size / MAX_QUANTITY:g} or more."
        )
    nearest = np.argmax(clips / quantities)
    return int(clips[nearest]), int(quantities[nearest])


def _in_currency(name: str, fee: Any, events: Events) -> float:
    if not isinstance(fee, str):
        return real_number(name, fee)
    if not (found := _FEE.fullmatch(fee.replace("−", "-"))):
        raise InputError(
            f"{name} = {reprlib.repr(fee)}. Give currency per share, as in 0.003, or basis points, as in 0.5bp. "
            "A rebate is negative."
        )
    return float(found[1]) * (BASIS_POINT * mean_price(events) if found[2] else 1)
