"""Steps a second against Gymnasium's CartPole, and the cost of one order."""

import time
from statistics import median

import gymnasium as gym
import numpy as np

import lobenv
from benchmarks.timing import REFERENCE, interleaved, report, seconds
from lobenv.simulator.batch import Batch

ENVS = 4096


def vector_rate(envs: gym.vector.VectorEnv, steps: int = 600) -> float:
    """Steps a second under action 1. Steps that only reset take time but are not counted."""
    actions, resets = np.ones(ENVS, np.int64), 0
    began = time.perf_counter()
    for _ in range(steps):
        resets += np.count_nonzero(envs.step(actions)[2])
    return (steps * ENVS - resets) / (time.perf_counter() - began)


def single_rate(env: gym.Env, steps: int = 30_000) -> float:
    began = time.perf_counter()
    for _ in range(steps):
        if env.step(1)[2]:
            env.reset()
    return steps / (time.perf_counter() - began)


def nanoseconds_per_order(source: object) -> float:
    """On one thread under `join`, with all the cost of steps and resets laid on the orders."""
    # Under event decisions every order ends a step, which is how they are counted.
    counting, actions = Batch(lobenv.load_config(source, decisions="event"), 1000), np.ones(1000, np.int64)
    timed = Batch(lobenv.load_config(source), 1000)
    for batch in (counting, timed):
        batch.seed(0)
        batch.begin()
    orders = episodes = 0
    for _ in range(5000):
        times = counting.step(actions).reports["time"]
        orders += np.count_nonzero(times % counting.config.task.interval)
        episodes += np.count_nonzero(times == 0)
    ended: list[int] = []
    elapsed = seconds(lambda: ended.extend(np.count_nonzero(timed.step(actions).terminated) for _ in range(2000)))
    return 1e9 * elapsed / (sum(ended) * orders / episodes)


def main() -> None:
    ours, theirs = gym.make_vec("LOBTactic-v0", ENVS), gym.make_vec("CartPole-v1", ENVS, "vector_entry_point")
    ours.reset(seed=0), theirs.reset(seed=0)
    rate, baseline, ratio = interleaved(lambda: vector_rate(ours), lambda: vector_rate(theirs), 11)
    report(
        "vector env", f"{rate / 1e6:.1f}M steps/s, CartPole {baseline / 1e6:.1f}M, {ratio:.2f}x", "1.5x", ratio >= 1.5
    )

    env, cart = gym.make("LOBTactic-v0"), gym.make("CartPole-v1")
    env.reset(seed=0), cart.reset(seed=0)
    rate, baseline, ratio = interleaved(lambda: single_rate(env), lambda: single_rate(cart), 11)
    report(
        "single env", f"{rate / 1e3:.0f}k steps/s, CartPole {baseline / 1e3:.0f}k, {ratio:.2f}x", "1.5x", ratio >= 1.5
    )

    for name, source in (("default", "default"), ("es-rough", REFERENCE / "es-rough.toml")):
        cost = median(nanoseconds_per_order(source) for _ in range(5))
        report(f"one order on {name}", f"{cost:.1f} ns")
