"""Configs and small tools that many tests share."""

import io
import json
import subprocess
import sys
import warnings
from contextlib import chdir, redirect_stderr, redirect_stdout
from pathlib import Path
from unittest.mock import patch

import gymnasium as gym
import numpy as np
import pytest
from hypothesis import strategies as st

import lobenv
from lobtactic.cli import main

ROOT = Path(__file__).parents[1]
REFERENCE = ROOT / "tests" / "reference"
VALUES = json.loads((REFERENCE / "values.json").read_text())
VALUES |= {f"realism/{name}": v for name, v in json.loads((REFERENCE / "realism/values.json").read_text()).items()}
CANCEL, LIMIT, MARKET = 0, 1, 2


def reference(name, **task):
    return lobenv.load_config(name if name in ("default", "paper") else REFERENCE / f"{name}.toml", **task)


def document(market=None, **task):
    """A tiny config as a dict, with changes."""
    rates = {"limit_rate": 0.6, "cancel_rate": 0.4, "market_rate": 0.5}
    regeneration = [{"move": 1, "emptied": 3, "other": 2}]
    return {
        "market": {"max_queue": 3, **rates, "regeneration": regeneration, **(market or {})},
        "task": {"horizon": 3, "interval": 1, **task},
    }


def tiny(market=None, **task):
    return lobenv.load_config(document(market, **task))


def always(action):
    return lambda obs: np.full(len(obs), action)


def arbitrary_policy(seed):
    """A smooth stochastic policy that depends on every entry of the observation."""
    weights = np.random.default_rng(seed).normal(size=(10, 3))

    def policy(obs):
        odds = np.exp(obs @ weights[: obs.shape[1]] + [0.5, 1.0, -1.0])
        return odds / odds.sum(axis=1, keepdims=True)

    return policy


def python(code, **options):
    return subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, timeout=300, **options)


def command(*arguments, cwd="."):
    """Run a command in this process, which saves the seconds that a new one spends on imports."""
    line, out, errors = ["lobtactic", *map(str, arguments)], io.StringIO(), io.StringIO()
    with (
        chdir(cwd),
        patch.object(sys, "argv", line),
        redirect_stdout(out),
        redirect_stderr(errors),
        warnings.catch_warnings(),
        pytest.raises(SystemExit) as stop,
    ):
        main()
    return subprocess.CompletedProcess(line, stop.value.code, out.getvalue(), errors.getvalue())


def command_in_new_process(*arguments, **options):
    line = [sys.executable, "-m", "lobtactic", *map(str, arguments)]
    return subprocess.run(line, capture_output=True, text=True, timeout=300, **options)


@st.composite
def small_configs(draw, utilities=("identity", "identity", "loss_averse", "exponential"), latencies=(0, 0.3, 0.7)):
    """Random markets with every table shape, and random tasks with fixed decisions."""
    cap = draw(st.integers(1, 4))
    generator = np.random.default_rng(draw(st.integers(0, 2**32)))
    market = {"max_queue": cap, "spread": draw(st.integers(1, 2)), "impact": draw(st.sampled_from([0, 0.4]))}
    market["maker_fee"], market["taker_fee"] = generator.uniform(-0.2, 0.3, 2)
    for kind in ("limit", "cancel", "market"):
        shape = (cap, cap, draw(st.integers(1, 3)))[: draw(st.integers(0, 3))]
        market[f"{kind}_rate"] = generator.uniform(0.05, 0.6, shape)
        if len(shape) < 3:
            market[f"{kind}_sizes"] = generator.dirichlet(np.ones(draw(st.integers(1, 3))))
    lots = st.integers(1, cap)
    market["regeneration"] = [
        {"move": 1, "emptied": draw(lots), "other": draw(lots)},
        {"move": 0, "emptied": draw(lots), "when_other": [draw(lots), cap]},
        {"move": 2, "emptied": draw(lots), "other": draw(lots), "when_emptied": [1, draw(lots)], "weight": 0.5},
    ]
    own = draw(st.integers(0, cap))
    resting = {"own": own, "opposite": draw(lots), "ahead": draw(st.integers(0, own))}
    task = {
        "quantity": draw(st.integers(1, 3)),
        "horizon": draw(st.sampled_from([1.0, 1.7, 3.0])),
        "interval": 1.0,
        "waiting_cost": draw(st.sampled_from([0, 0.05])),
        "utility": draw(st.sampled_from(utilities)),
        "aversion": 0.1 if draw(st.booleans()) else 0.2,
        "benchmark": draw(st.sampled_from(["long_run", "arrival"])),
        "start": draw(st.sampled_from(["stationary", resting])),
        "footprint": own == 0 or draw(st.booleans()),
        "latency": draw(st.sampled_from(latencies)),
    }
    return lobenv.load_config({"market": market, "task": task})


@st.composite
def small_large_orders(draw):
    """Those markets with a larger order, which is worked in clips or pays an inventory cost, or both."""
    config = draw(small_configs(utilities=["identity"]))
    quantity = draw(st.integers(2, 6))
    clip = draw(st.integers(1, quantity))
    return lobenv.load_config(
        config,
        quantity=quantity,
        clip=clip,
        horizon=2 * config.task.horizon,
        inventory_cost=0.03 if clip == quantity or draw(st.booleans()) else 0,
    )


def assert_same_info(ours, theirs):
    """A single env also has a step's keys at reset, and the reset's keys at each step. The batch leaves those out."""
    stepped = theirs.get("_fills", np.False_)
    masks = {key: theirs[f"_{key}"] for key in theirs if not key.startswith("_") and key != "fills"}
    for key in masks.keys() & {"limit_lots", "market_lots", "deadline_lots", "mid", "time"}:
        masks[key] = masks[key] & stepped
    if "start_time" in masks:
        masks["start_time"] = masks["start_time"] & ~stepped
    masks = {key: mask for key, mask in masks.items() if mask.any()}
    assert set(ours) == {*masks, *(f"_{key}" for key in masks)}
    for key, mask in masks.items():
        np.testing.assert_array_equal(ours[f"_{key}"], mask)
        if key == "final_info":
            assert_same_info(ours[key], theirs[key])
        else:
            np.testing.assert_array_equal(np.stack(ours[key][mask]), np.stack(theirs[key][mask]))


def assert_plays_as_single_envs(env_id, mode, count=70, **options):
    """The native vector env against `SyncVectorEnv`, by default with more episodes than the simulator has slots."""
    ours = gym.make_vec(env_id, count, autoreset_mode=mode, **options)
    theirs = gym.make_vec(env_id, count, "sync", vector_kwargs={"autoreset_mode": mode}, **options)

    def both(call):
        (*found, info), (*expected, their_info) = call(ours), call(theirs)
        np.testing.assert_equal(found, expected)
        assert_same_info(info, their_info)
        return found

    assert ours.metadata["autoreset_mode"] == mode
    both(lambda envs: envs.reset(seed=list(range(count))))
    episodes = 0
    for actions in np.random.default_rng(0).choice(3, (40, count), p=[0.2, 0.7, 0.1]):
        ended = np.logical_or(*both(lambda envs, actions=actions: envs.step(actions))[2:])
        episodes += ended.sum()
        if mode == gym.vector.AutoresetMode.DISABLED and ended.any():
            both(lambda envs, ended=ended: envs.reset(options={"reset_mask": ended}))
    assert episodes > 2 * count
