"""Choosing a tactic on data: no edge from noise, a real edge found and forecast, and the stored tactic."""

import functools
import json
from dataclasses import replace

import numpy as np
import polars as pl
import pytest
from cases import ROOT
from vendor_files import events_of, simulated_stream, stream_of

import agents
import exact
from agents.recorded import selection
from agents.recorded.candidates import MARGINS, RULES, guarded_optima
from agents.recorded.trials import Trials
from lobenv import InputError, ModelWarning, decode, load_config
from lobenv.data import calibrate

pytestmark = pytest.mark.filterwarnings("ignore:Little data")

STORED = ROOT / "tests" / "stored"
MARKET = {
    "max_queue": 6,
    "tick_size": 0.01,
    "lot_size": 100,
    "limit_rate": 0.5,
    "cancel_rate": 0.7,
    "market_rate": 0.05,
}
TASK = {"horizon": 6, "interval": 0.5, "benchmark": "arrival", "footprint": False}
# Queues mostly drain by cancellation, so a short one foretells a price move and resting is seldom paid for.
SIGNAL = load_config({"market": MARKET | {"regeneration": [{"move": 1, "emptied": 5, "other": 4}]}, "task": TASK})


@functools.cache
def signal(seed=0, seconds=6000):
    return events_of(simulated_stream(SIGNAL.market, seconds, seed))


@functools.cache
def tuned(**changes):
    return agents.tune(SIGNAL, signal(), episodes=2400, **changes)


def noise(seed, rows=4000):
    """The price is a random walk that the queues know nothing of, and nothing trades. Every policy earns -1/2."""
    rng = np.random.default_rng(seed)
    bid = 100 + 0.01 * np.cumsum(rng.choice([-1, 0, 1], rows, p=[0.1, 0.8, 0.1]))
    times, sizes, traded = np.cumsum(rng.integers(1, 1000, rows)), 100 * rng.integers(1, 7, (2, rows)), np.zeros(rows)
    return events_of(stream_of(list(zip(times, bid, bid + 0.01, *sizes, traded, traded, strict=True))))


@pytest.mark.parametrize("seed", range(4))
def test_data_with_no_signal_gets_no_promise_of_an_edge(seed):
    events = noise(seed)
    tactic = agents.tune(SIGNAL, events, episodes=1000)
    assert (tactic.method, tactic.forecast.versus_join) == ("join", (0, 0))
    assert np.mean(tactic.forecast.value) == pytest.approx(-0.5, abs=0.1)
    # The best rule does look good on the data that chose it.
    trials = Trials(SIGNAL, events, None, 1000)
    flattered, joined = (trials.values(selection.as_policy(SIGNAL, rule)).mean() for rule in (tactic.rule, RULES[0]))
    assert flattered > joined == trials.values(tactic).mean()


def test_a_real_edge_is_found_and_its_forecast_holds():
    tactic, join = tuned(), exact.evaluate(SIGNAL, agents.baselines()["join"]).value
    true = exact.evaluate(SIGNAL, tactic).value
    assert true - join > 0.7 * (exact.solve(SIGNAL).value - join) > 0.05
    assert tactic.forecast.value[0] < true < tactic.forecast.value[1]
    assert 0 < tactic.forecast.versus_join[0] < true - join < tactic.forecast.versus_join[1]
    first, *_, last = (np.mean(point["versus_join"]) for point in tactic.evidence["latency"])
    assert first == pytest.approx(np.mean(tactic.forecast.versus_join)) and last < first
    assert sum(tactic.evidence["lots"].values()) == pytest.approx(1)


def test_no_choice_sees_the_block_that_judges_it():
    def choices(events):
        chosen = selection.Selection(Trials(SIGNAL, events, 1, 600), events)
        model = chosen._models[0, 1, 2, 3][0]
        return chosen.validated((0, 1, 2, 3)).tolist(), model.table.tolist(), chosen.validated((0, 1, 2, 4)).tolist()

    events = signal(seconds=1500)
    last_fold = pl.col("time") >= Trials(SIGNAL, events, 1, 600).times[240]
    swapped = {
        f"{a}_size": pl.when(last_fold).then(f"{b}_size").otherwise(f"{a}_size")
        for a, b in (("bid", "ask"), ("ask", "bid"))
    }
    before, after = choices(events), choices(replace(events, table=events.table.with_columns(**swapped)))
    assert before[:2] == after[:2] and before[2] != after[2]


def test_a_margin_holds_the_optimum_back():
    config = calibrate(signal(), quantity=2, **TASK).config
    solution, models = exact.solve(config), guarded_optima(config, signal())
    space = models[0].space
    observations = space.observe(np.arange(space.max_queue**2, space.size - space.max_queue), 3.0)
    values = solution.action_values(observations) / 2
    for margin, model in zip(MARGINS, models, strict=True):
        departs = values.max(axis=1) - values[:, 1] > margin + 1e-9
        expected = np.where(departs, solution.predict(observations)[0], 1)
        assert 0 < departs.mean() < 1 and (model.actions(decode(config, observations)) == expected).all()


@pytest.mark.parametrize(
    "changes",
    [
        {"quantity": 3, "impact": 0.3, "latency": 0.2},
        {"benchmark": "long_run", "decisions": "event", "waiting_cost": 0.05},
        pytest.param({"quantity": 2, "utility": "exponential", "aversion": 0.3}, marks=pytest.mark.slow),
    ],
)
def test_the_forecast_is_under_the_config_s_own_rules(changes):
    tactic, config = tuned(**changes), load_config(SIGNAL, **changes)
    true = exact.evaluate(config, tactic, tolerance=1e-2).value / config.task.quantity
    assert tactic.method != "join"
    assert np.mean(tactic.forecast.value) == pytest.approx(true, abs=0.06)
    assert true > exact.solve(config, tolerance=1e-2).value / config.task.quantity - 0.04


def test_fees_decide_the_tactic():
    assert tuned(maker_fee=1).evidence["lots"]["limit"] == 0 < tuned().evidence["lots"]["limit"]


def test_a_model_that_cannot_be_fitted_leaves_the_rule():
    with pytest.warns(ModelWarning, match="The model is no candidate.*max_queue = 70"):
        tactic = agents.tune(SIGNAL, signal(), episodes=2400, max_queue=70)
    assert tactic.method == "threshold"


@pytest.mark.filterwarnings("ignore:The data holds only")
def test_too_little_data_is_refused():
    with pytest.raises(InputError, match="Too little data to tune on"):
        agents.tune(SIGNAL, signal(seconds=60))


@pytest.mark.parametrize("method", ["model", "threshold", "join"])
def test_a_saved_tactic_opens_whole(method, tmp_path):
    choices = {"model": guarded_optima(SIGNAL, signal())[1], "threshold": tuned().rule, "join": RULES[0]}
    tactic = replace(tuned(), choice=choices[method])
    agents.save_agent(tactic, tmp_path)
    loaded = agents.load_agent(tmp_path, SIGNAL)
    assert (loaded.method, loaded.to_dict(), str(loaded)) == (method, tactic.to_dict(), str(tactic))
    assert exact.evaluate(SIGNAL, loaded) == exact.evaluate(SIGNAL, tactic)


def test_a_tactic_is_refused_where_it_would_misread(tmp_path):
    tuned().save(tmp_path)
    for key, value in (("quantity", 2), ("horizon", 12), ("max_queue", 8)):
        config = load_config(SIGNAL, **{key: value})
        with pytest.raises(InputError, match=f"{key} = .*misread"):
            agents.load_agent(tmp_path, config)
        with pytest.raises(InputError, match="misread"):
            agents.replay(config, signal(), {"tuned": tuned()})
    (tmp_path / "agent.npz").touch()
    with pytest.raises(InputError, match="holds both"):
        agents.load_agent(tmp_path)


@pytest.mark.parametrize("method", ["model", "threshold"])
def test_the_stored_tactics_play_as_they_did(method):
    tactic = agents.load_agent(STORED / f"tactic-1-{method}.npz")
    assert tactic.method == method
    expected = json.loads((STORED / "tactic-1-values.json").read_text())[method]
    assert exact.evaluate(tactic.config, tactic).value == pytest.approx(expected, abs=1e-9)
    assert "less join's" in str(tactic)
