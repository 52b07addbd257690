"""A large order: `clip` and `inventory_cost` in the solver, against independent values and against the env."""

import json
import warnings
from functools import cache

import gymnasium as gym
import numpy as np
import pytest
from cases import LIMIT, REFERENCE, ROOT, always, arbitrary_policy, reference, small_large_orders, tiny
from hypothesis import given, settings

import agents
import exact
import lobenv
from benchmarks.plain_solver import PlainSolver
from lobenv.policies.view import Player

pytestmark = pytest.mark.filterwarnings("ignore:A resting order of")  # the small markets' caps are tiny

VALUES = json.loads((REFERENCE / "clips" / "values.json").read_text())
SMALL = [name for name in VALUES if name != "large-order"]
EVERY = [*SMALL, pytest.param("large-order", marks=pytest.mark.slow)]


def case(name, **task):
    return lobenv.load_config(name, **task) if name == "large-order" else reference(f"clips/{name}", **task)


@cache
def solved(name):
    return exact.solve(case(name))


@pytest.mark.parametrize("name", VALUES)
def test_the_optimum_matches(name):
    assert solved(name).value == pytest.approx(VALUES[name]["optimal"], abs=VALUES[name]["tolerance"])


@pytest.mark.parametrize("name", EVERY)
def test_every_baseline_matches(name):
    config, expected = case(name), dict(VALUES[name])
    tolerance, _ = expected.pop("tolerance"), expected.pop("optimal")
    found = {label: exact.evaluate(config, policy).value for label, policy in agents.baselines(config=config).items()}
    assert found == pytest.approx(expected, abs=tolerance)


@pytest.mark.parametrize("reward", ["terminal", "marked"])
@pytest.mark.parametrize("name", EVERY)
def test_the_env_earns_the_optimum_and_the_best_twap(name, reward):
    config = case(name, reward=reward)
    baseline = "twap_join" if config.task.is_clipped else "join"
    for label, policy in (("optimal", solved(name)), (baseline, agents.baselines(config=config)[baseline])):
        played = agents.simulate(config, policy, episodes=20_000, seed=1)
        assert abs(played.mean - VALUES[name][label]) <= 4 * played.standard_error


@pytest.mark.parametrize("name", SMALL)
def test_every_expectation_and_the_schedule_match_the_env(name):
    config, policy, count = case(name), arbitrary_policy(1), 20_000
    envs, player = gym.make_vec("LOBTactic-v0", count, config=config), Player(policy, config)
    observations, running = envs.reset(seed=0)[0], np.ones(count, bool)
    totals = {key: np.zeros(count) for key in ("value", "shortfall", "execution_time", "limit_share")}
    schedule = exact.schedule(config, policy)
    left = np.zeros((len(schedule.times), count))
    left[0] = config.task.quantity
    while running.any():
        observations, rewards, ended, _, info = envs.step(player.actions(observations, np.arange(count)))
        totals["value"] += running * rewards
        totals["limit_share"] += running * info["limit_lots"] / config.task.quantity
        for key in ("shortfall", "execution_time"):
            totals[key] += (running & ended) * info.get(key, 0)
        at_time = running & (info["time"] == schedule.times[1:, None])
        left[1:] += at_time * (lobenv.decode(config, observations).left + info["deadline_lots"])
        running &= ~ended
    found = exact.evaluate(config, policy, tolerance=1e-4)
    for key, sample in totals.items():
        assert abs(getattr(found, key) - sample.mean()) < 4 * sample.std() / np.sqrt(count) + 1e-9, key
    assert (np.abs(schedule.lots_left - left.mean(axis=1)) <= 4 * left.std(axis=1) / np.sqrt(count) + 1e-3).all()
    assert np.abs(schedule.quantile(0.9) - np.quantile(left, 0.9, axis=1)).max() <= 1


@pytest.mark.parametrize("name", ["general", "late", "unseen"])
def test_the_split_and_the_sampled_regret_are_the_regret(name):
    config, policy = case(name), arbitrary_policy(2)
    regret = solved(name).value - exact.evaluate(config, policy).value
    split, estimate = exact.split_regret(config, policy), agents.estimate_regret(config, policy)
    assert (split.regret, sum(split.by_mistake.values())) == pytest.approx((regret, regret), abs=1e-9)
    assert abs(estimate.regret - regret) < 4 * estimate.error < regret


@pytest.mark.parametrize("name", ["general", "inventory", "unseen"])
def test_plain_scipy_solves_the_export(name):
    mdp = exact.export(case(name))
    assert PlainSolver(mdp).solve() == pytest.approx(VALUES[name]["optimal"], abs=1e-8)
    for moves in mdp.action_transitions:
        np.testing.assert_allclose(moves.sum(axis=1), 1, atol=1e-12)


@settings(max_examples=20)
@given(small_large_orders())
def test_on_any_small_market_the_env_earns_the_optimum_and_no_policy_beats_it(config):
    solution = exact.solve(config)
    assert exact.evaluate(config, solution).value == pytest.approx(solution.value, abs=1e-8)
    for policy in agents.baselines(config=config).values():
        assert exact.evaluate(config, policy).value <= solution.value + 1e-8
    played = agents.simulate(config, solution, episodes=8000)
    assert abs(played.mean - solution.value) <= 4 * played.standard_error + 1e-3


def test_the_inventory_cost_stands_outside_the_utility():
    config = reference("loss-averse", horizon=3, inventory_cost=0)
    wait, quantity = agents.baselines()["wait"], config.task.quantity
    free, charged = (exact.evaluate(config, wait, inventory_cost=cost).value for cost in (0, 0.1))
    assert free - charged == pytest.approx(0.1 * quantity**2 * 3)


def test_the_papers_scheme_charges_the_inventory_cost_for_whole_intervals():
    costs = ({"waiting_cost": 0.05}, {"inventory_cost": 0.05})  # which are the same cost for one lot
    by_waiting, by_inventory = (exact.solve(tiny(**cost), scheme="chain").value for cost in costs)
    assert by_inventory == pytest.approx(by_waiting)
    assert by_inventory < exact.solve(tiny(**costs[1])).value < exact.solve(tiny()).value


def test_a_clip_of_the_whole_quantity_changes_nothing():
    config = reference("loss-averse", horizon=3)
    whole = lobenv.load_config(config, clip=config.task.quantity + 1)
    assert exact.evaluate(whole, exact.solve(config)) == exact.evaluate(config, exact.solve(whole))
    assert list(agents.baselines(config=whole)) == list(agents.baselines())


def test_the_gap_is_measured_from_the_best_of_five():
    comparison = agents.compare(case("general"), {"twap": always(LIMIT)}, episodes=10)
    assert list(comparison.policies)[:2] == ["optimal", "twap (yours)"]
    assert (comparison.yardstick, comparison.policies["twap_join"]["gap_closed"]) == ("twap_join", 0)
    assert "twap" in agents.compare(tiny(), {"twap": always(LIMIT)}, episodes=10).contenders


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: exact.any_time_value(case("general")), "clip = 3 has no any-time value"),
        (lambda: case("general", utility="loss_averse"), "clip = 3 is under quantity = 7"),
        (lambda: case("general", clip=0), "task.clip = 0"),
        (lambda: case("general", inventory_cost=-1), "task.inventory_cost = -1"),
        (lambda: exact.evaluate(case("general", clip=2), solved("general")), "task.clip = 3, and this config has 2"),
        (lambda: exact.evaluate(case("general", clip=None), solved("general")), "task.clip = 3"),
        (lambda: exact.evaluate(case("general", interval=1), agents.baselines(config=case("general"))["twap"]), "= 2"),
        (lambda: agents.baselines("large-order"), r"baselines\(config="),
    ],
)
def test_what_cannot_take_a_clip_refuses_it_by_name(call, message):
    with pytest.raises(lobenv.InputError, match=message):
        call()


@pytest.mark.parametrize("use", [exact.solve, exact.export, lambda config: gym.make("LOBTactic-v0", config=config)])
def test_an_order_that_can_fill_most_of_the_cap_is_warned_of(use):
    with pytest.warns(lobenv.ModelWarning, match=r"3 lots .* max_queue = 4\. .* Set task\.clip to 2 or less"):
        use(tiny({"max_queue": 4}, quantity=3))
    with warnings.catch_warnings(action="error", category=lobenv.ModelWarning):
        for harmless in ({"quantity": 2}, {"quantity": 3, "clip": 2}, {"quantity": 3, "footprint": False}):
            use(tiny({"max_queue": 4}, **harmless))


def test_no_preset_is_warned_of():
    with warnings.catch_warnings(action="error", category=lobenv.ModelWarning):
        for name in lobenv.presets():
            gym.make("LOBTactic-v0", config=name)


def test_a_stored_solution_with_clips_opens_and_still_plays_optimally():
    solution = exact.load_solution(ROOT / "tests" / "stored" / "solution-1-clips.npz")
    assert exact.evaluate(case("late"), solution).value == pytest.approx(VALUES["late"]["optimal"], abs=1e-8)
