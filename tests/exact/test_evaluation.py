import inspect

import gymnasium as gym
import numpy as np
import pytest
from cases import CANCEL, LIMIT, always, arbitrary_policy, reference, tiny

import agents
import exact
import lobenv
from lobenv.policies.view import Player


@pytest.mark.parametrize(
    "name",
    [
        "general",
        "alone",
        "arrival",
        "loss-averse",
        "event",
        "realism/latency",
        "realism/unseen-late",
        "realism/unseen-event",
    ],
)
def test_every_expectation_matches_the_env(name):
    config, policy, count = reference(name), arbitrary_policy(1), 100_000
    envs, player = gym.make_vec("LOBTactic-v0", count, config=config), Player(policy, config)
    observations, running = envs.reset(seed=0)[0], np.ones(count, bool)
    totals = {key: np.zeros(count) for key in ("value", "shortfall", "execution_time", "limit_share")}
    while running.any():
        observations, rewards, ended, _, info = envs.step(player.actions(observations, np.arange(count)))
        totals["value"] += running * rewards
        totals["limit_share"] += running * info["limit_lots"] / config.task.quantity
        for key in ("shortfall", "execution_time"):
            totals[key] += (running & ended) * info.get(key, 0)
        running &= ~ended
    found = exact.evaluate(config, policy, tolerance=1e-4)
    for key, sample in totals.items():
        assert abs(getattr(found, key) - sample.mean()) < 4 * sample.std() / np.sqrt(count), key


@pytest.mark.parametrize(
    ("name", "tolerance"),
    [
        ("default", 1e-10),
        ("general", 1e-10),
        ("loss-averse", 1e-8),
        ("event", 2e-4),
        ("realism/latency", 1e-10),
        ("realism/unseen-averse", 1e-8),
    ],
)
def test_the_parts_of_the_regret_add_up(name, tolerance):
    config, policy = reference(name), arbitrary_policy(2)
    split = exact.split_regret(config, policy)
    regret = pytest.approx(exact.solve(config).value - exact.evaluate(config, policy).value, abs=tolerance)
    assert split.regret > 0.01
    for total in (split.regret, split.by_time.sum(), split.by_book.sum(), sum(split.by_mistake.values())):
        assert total == regret
    losses = [state["regret"] for state in split.costliest]
    assert losses == sorted(losses, reverse=True)


def test_a_mistake_is_named_and_placed():
    config = reference("alone", horizon=1)
    split = exact.split_regret(config, always(LIMIT))
    assert split.by_mistake["stayed where it should cancel"] == pytest.approx(split.regret)
    (state,) = split.costliest
    assert (state["ahead"], state["resting"], state["opposite"], state["visits"]) == (0, 2, 6, 1)
    assert split.by_book[0, 5] == pytest.approx(split.regret)
    assert split.agreement == 0


def test_ties_count_as_agreement_and_leave_the_gap_undefined():
    frozen = {"max_queue": 1, "limit_rate": 0, "cancel_rate": 0, "market_rate": 0}
    config = tiny(frozen | {"regeneration": [{"move": 0, "emptied": 1}]})
    assert exact.split_regret(config, always(CANCEL)).agreement == 1
    assert agents.compare(config, episodes=10).policies["join"]["gap_closed"] is None


@pytest.mark.parametrize("name", ["alone", "event", "loss-averse", "realism/latency", "realism/unseen-event"])
def test_the_short_cut_for_baselines_gives_what_asking_them_gives(name):
    for baseline in agents.baselines().values():
        asked = exact.evaluate(reference(name), lambda obs, policy=baseline: policy.action_probabilities(obs))
        assert vars(exact.evaluate(reference(name), baseline)) == pytest.approx(vars(asked), abs=1e-9)


def test_results_show_as_a_table_or_a_line():
    config, market = tiny(), lobenv.analyse_market(tiny())
    evaluation, split = exact.evaluate(config, always(LIMIT)), exact.split_regret(config, always(LIMIT))
    comparison = agents.compare(config, episodes=10)
    for result, figure in (
        (evaluation, f"{evaluation.value:.6f}"),
        (split, next(iter(split.by_mistake))),
        (comparison, f"{comparison.optimal:.4f}"),
        (market, f"{market.long_run_move[2, 0]:.4f}"),
    ):
        assert f"{figure}</td>" in result._repr_html_()
        assert len(repr(result)) < 100
    for result in (comparison.solution, market.first_depletion(1, 2), exact.export(config)):
        assert len(repr(result)) < 100


@pytest.mark.parametrize("function", [lobenv.encode, lobenv.decode, exact.evaluate, exact.Solution.predict])
def test_a_signature_fits_a_few_lines(function):
    assert len(str(inspect.signature(function))) < 270


@pytest.mark.parametrize("section", [lobenv.Market, lobenv.Task])
def test_a_sections_signature_names_each_key_in_a_few_lines(section):
    assert list(inspect.signature(section).parameters) == list(section.model_fields)
    assert len(str(inspect.signature(section))) < 300
