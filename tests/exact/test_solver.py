import math

import gymnasium as gym
import numpy as np
import pytest
from cases import CANCEL, LIMIT, MARKET, VALUES, always, arbitrary_policy, document, reference, small_configs, tiny
from hypothesis import given, settings
from plain_model import OneLot
from quantecon.markov import DiscreteDP, backward_induction

import agents
import exact
import lobenv
from exact.experiments import value_against_interval
from exact.operators.uniformisation import poisson_tails
from lobenv.model.observation import encode_books
from lobenv.model.outcomes import make_books

FAST = reference("fast-book")


@pytest.mark.filterwarnings("ignore:infinite horizon")
@pytest.mark.parametrize("name", ["general", "exponential"])
def test_every_state_agrees_with_quantecon(name):
    config = reference(name, quantity=1, horizon=6, interval=2, utility="identity", benchmark="long_run")
    plain, solution = OneLot(config), exact.solve(config)
    values, _ = backward_induction(DiscreteDP(plain.rewards, plain.transitions, 1.0), 3, plain.rewards[:, MARKET])
    rows = [
        (behind, 0, 0, ask, 1) if ahead is None else (ahead, 1, behind, ask, 1) for ahead, behind, ask in plain.states
    ]
    for step in range(3):
        observations = encode_books(config, make_books(*np.transpose(rows)), 6 - 2 * step)
        expected = (plain.rewards + plain.transitions @ values[step + 1])[:-1]
        np.testing.assert_allclose(solution.action_values(observations), expected, atol=1e-11)
        chosen = expected[np.arange(len(rows)), solution.predict(observations)[0]]
        np.testing.assert_allclose(chosen, values[step][:-1], atol=1e-11)


@settings(max_examples=25)
@given(small_configs())
def test_no_policy_beats_the_optimum(config):
    solution = exact.solve(config)
    for policy in (*agents.baselines().values(), arbitrary_policy(0)):
        assert exact.evaluate(config, policy).value <= solution.value + 1e-8
    assert exact.evaluate(config, solution).value == pytest.approx(solution.value, abs=1e-8)


@settings(max_examples=15)
@given(small_configs())
def test_a_seller_earns_the_optimum_by_a_ledger_of_its_own_prices(config):
    """The solver never reads `side`. So the seller's gain is rebuilt here from the prices at which the env sold."""
    config = lobenv.load_config(config, side="sell", utility="identity")
    solution, task, move = exact.solve(config), config.task, lobenv.analyse_market(config).long_run_move
    env, returns = gym.make("LOBTactic-v0", config=config), []
    env.reset(seed=0)
    for _ in range(400):
        observation, received, ended = env.reset()[0], 0.0, False
        while not ended:
            observation, _, ended, _, info = env.step(solution.predict(observation)[0])
            received += sum(fill["lots"] * (fill["price"] - fill["fee"]) for fill in info["fills"])
        book = lobenv.decode(config, observation)
        benchmark = (info["mid"] + move[book.opposite - 1, book.own - 1]) * (task.benchmark == "long_run")
        returns.append(received - task.quantity * (benchmark + task.waiting_cost * info["time"]))
    assert abs(np.mean(returns) - solution.value) <= 4 * np.std(returns) / 20 + 0.02


def test_an_action_that_would_land_after_the_deadline_is_dropped_and_all_three_tie():
    config = reference("realism/latency", horizon=2.6)
    observations = encode_books(config, make_books([1, 2], [0, 3], 0, 2, 3), 0.6)
    values = exact.solve(config).action_values(observations)
    assert np.ptp(values, axis=1).tolist() == [0, 0]
    assert np.ptp(exact.solve(config, latency=0.59).action_values(observations), axis=1).min() > 1e-6
    env = gym.make("LOBTactic-v0", config=config)
    env.reset(seed=0), env.step(CANCEL)
    info = env.step(MARKET)[4]
    assert (info["time"], info["market_lots"], info["deadline_lots"]) == (2.6, 0, 3)


@settings(max_examples=25)
@given(small_configs(latencies=[0]))
def test_more_decisions_never_lower_the_optimum(config):
    value = exact.solve(config).value
    assert exact.solve(config, interval=config.task.interval / 2).value >= value - 1e-8
    on_events = exact.solve(config, decisions="event", tolerance=1e-5).value
    assert on_events >= value - 1e-5
    assert exact.any_time_value(config, 1e-4).value >= on_events - 1e-4


@pytest.mark.parametrize("footprint", [True, False])
def test_every_scheme_reaches_the_any_time_value_at_first_order(footprint):
    found = value_against_interval(
        reference("general", quantity=2, horizon=2, footprint=footprint), longest=1 / 64, halvings=2
    )
    for scheme, values in found["values"].items():
        # With no footprint the agent never needs two actions in a row, so deciding on events converges faster.
        assert 0.95 < found["orders"][scheme] < (1.05 if footprint or scheme != "event" else math.inf)
        assert 2 * values[-1] - values[-2] == pytest.approx(found["any_time"]["value"], abs=1e-4)


@pytest.mark.parametrize("tolerance", [1e-3, 1e-6])
def test_error_estimates_hold(tolerance):
    for name in ("event", "loss-averse", "exponential"):
        solution = exact.solve(reference(name), tolerance=tolerance)
        assert abs(solution.value - VALUES[name]["optimal"]) <= solution.error + 5e-8 <= tolerance + 5e-8
        assert (solution.truncation_error > 0) == (name != "event")
    found = exact.any_time_value(FAST, tolerance)
    assert abs(found.value - exact.any_time_value(FAST, 1e-8).value) <= found.error <= tolerance


def test_the_chain_differs_only_by_charging_whole_steps():
    assert exact.solve(FAST, scheme="chain").value == pytest.approx(exact.solve(FAST).value, abs=1e-13)
    costly = lobenv.load_config(FAST, waiting_cost=0.05)
    assert exact.solve(costly, scheme="chain").value < exact.solve(costly).value - 1e-4


def test_bad_options_are_refused():
    with pytest.raises(lobenv.InputError, match=r"interval = 1 is too long.*under 0\.3333"):
        exact.solve(FAST, scheme="finite_difference")
    with pytest.raises(lobenv.InputError, match="scheme = 'euler'"):
        exact.solve(FAST, scheme="euler")
    with pytest.raises(lobenv.InputError, match="grid times only"):
        exact.solve(FAST, scheme="chain", decisions="event")
    with pytest.raises(lobenv.InputError, match="has no latency"):
        exact.solve(FAST, scheme="chain", latency=0.1)
    with pytest.raises(lobenv.InputError, match="means no delay"):
        exact.any_time_value(FAST, latency=0.1)
    with pytest.raises(lobenv.InputError, match="tolerance = nan"):
        exact.solve(FAST, tolerance=math.nan)


@pytest.mark.parametrize("benchmark", ["long_run", "arrival"])
@pytest.mark.parametrize("quantity", [1, 3])
def test_a_python_identity_on_the_lattice_is_the_identity(benchmark, quantity):
    config = reference("general", benchmark=benchmark, quantity=quantity)
    assert exact.solve(config, utility=lambda gain: gain).value == pytest.approx(exact.solve(config).value, abs=1e-9)


def test_a_scalar_python_utility_works_in_the_solver_and_the_env():
    config = reference("loss-averse", utility=lambda gain: math.tanh(gain) if gain > 0 else gain, decisions="event")
    solution = exact.solve(config, tolerance=1e-4)
    played = agents.simulate(config, solution, 50_000)
    assert abs(played.mean - solution.value) < 4 * played.standard_error


def test_a_utility_that_is_not_finite_is_named():
    with pytest.raises(lobenv.InputError, match=r"task\.utility failed at a gain of -"):
        exact.solve(FAST, utility=math.log)
    with pytest.raises(lobenv.InputError, match="Lower aversion"):
        exact.solve(FAST, utility="exponential", aversion=1e4)


def test_ties_prefer_market_then_limit():
    frozen = {"max_queue": 1, "limit_rate": 0, "cancel_rate": 0, "market_rate": 0}
    config = tiny(frozen | {"regeneration": [{"move": 0, "emptied": 1}]})
    assert exact.solve(config).predict(gym.make("LOBTactic-v0", config=config).reset()[0])[0] == MARKET
    # Here the ask keeps coming back at the same price, and no order can reach the agent: resting and waiting tie.
    still = {"market_rate": 0, "impact": 1, "regeneration": [{"move": 0, "emptied": 3}], "limit_rate": 0}
    config = tiny(still, quantity=3, horizon=1, start={"own": 3, "opposite": 1})
    solution, observation = exact.solve(config), gym.make("LOBTactic-v0", config=config).reset()[0]
    values = solution.action_values(observation)
    assert values[CANCEL] == pytest.approx(values[LIMIT], abs=1e-13)
    assert solution.predict(observation)[0] == LIMIT


def test_thousands_of_orders_in_an_interval_do_not_underflow():
    assert sum(poisson_tails(5000.0)) == pytest.approx(5000, rel=1e-13)
    config = tiny(horizon=1000, interval=1000)
    assert exact.evaluate(config, always(CANCEL)).value == pytest.approx(
        exact.evaluate(config, always(MARKET)).value, abs=1e-10
    )
    assert exact.solve(config).value == pytest.approx(exact.evaluate(config, exact.solve(config)).value, abs=1e-10)


def test_threads_do_not_change_a_solution(monkeypatch):
    config, values = reference("large", quantity=1, horizon=2), set()
    for threads in ("1", "3"):
        monkeypatch.setenv("LOBTACTIC_THREADS", threads)
        values.add(exact.solve(config).value)
    assert len(values) == 1


def test_a_problem_too_large_for_memory_is_refused_with_the_keys_to_change():
    huge = document({"max_queue": 500}, quantity=1000)
    for attempt in (exact.solve, lambda config: exact.evaluate(config, always(LIMIT))):
        with pytest.raises(lobenv.InputError, match=r"needs about [\d,.]+ GB.*market\.max_queue = 500.*task\.quantity"):
            attempt(huge)


@pytest.mark.parametrize("name", ["general", "loss-averse", "event", "realism/unseen-late"])
def test_a_solution_comes_back_from_disk_whole(name, tmp_path, monkeypatch):
    solution = exact.solve(reference(name))
    solution.save(tmp_path / "solution.npz")
    loaded = exact.load_solution(tmp_path / "solution.npz")
    assert (loaded.config, loaded.value, loaded.error) == (solution.config, solution.value, solution.error)
    envs = gym.make_vec("LOBTactic-v0", 200, config=solution.config)
    envs.reset(seed=0)
    observations = [envs.step(np.full(200, LIMIT))[0] for _ in range(2)][-1]
    np.testing.assert_array_equal(loaded.predict(observations)[0], solution.predict(observations)[0])
    kept = solution.action_values(observations)
    monkeypatch.setattr("exact.solution._KEPT_BYTES", 0)  # as for a large problem
    np.testing.assert_array_equal(loaded.action_values(observations), kept)
    assert loaded.predict(observations[0])[0].shape == ()
    assert loaded.action_values(observations[0]).shape == (3,)


def test_a_python_utility_is_passed_again_on_loading(tmp_path):
    exact.solve(FAST, utility=math.tanh).save(tmp_path / "solution.npz")
    with pytest.raises(lobenv.InputError, match="Pass it again as utility="):
        exact.load_solution(tmp_path / "solution.npz")
    assert exact.load_solution(tmp_path / "solution.npz", utility=math.tanh).config.task.utility is math.tanh
