"""Choosing a tactic on data: no edge from noise, a real edge found and forecast, and the stored tactic."""

import json
from dataclasses import replace
from itertools import pairwise

import gymnasium as gym
import numpy as np
import polars as pl
import pytest
from cases import ROOT
from tuning_markets import DRAINING, TASK, TERMS, draining, noise, tuned, with_forecast, with_planted_signal
from vendor_files import events_of, simulated_stream

import agents
import exact
from agents.backtest.episodes import EpisodeGrid, actor_of
from agents.trading.candidates import JOIN, ThresholdRule
from agents.trading.optimum import MARGINS, guarded_optima, refitted
from agents.tuning import tune as tuning
from agents.tuning.selection import ALL_BLOCKS, Selection, score
from lobenv import InputError, ModelWarning, decode, encode, load_config
from lobenv.data import calibrate
from lobenv.replay.replayer import Replayer

pytestmark = pytest.mark.filterwarnings("ignore:Little data", "ignore:Only .* trades reach")

STORED = ROOT / "tests" / "stored"


def selection_on(events, config=DRAINING, episodes=600):
    return Selection(EpisodeGrid(Replayer(config, events), episodes), events)


def test_noise_gets_no_promise_of_an_edge(monkeypatch):
    def no_model(*_):
        raise InputError("It would only take time.")

    monkeypatch.setattr(tuning, "with_model", no_model)
    tactics = [agents.tune(with_forecast(noise(seed), 1e6), episodes=1000, **TERMS) for seed in range(20)]
    assert sum(tactic.forecast.versus_join[0] > 0 for tactic in tactics) <= 1  # as a 95% interval may
    assert 0 <= np.mean([tactic.forecast.versus_join for tactic in tactics]) < 0.007
    for tactic in tactics:
        low, high = tactic.evidence["validation"]["tune's own choice among them"]
        if (unseen := (low + high) / 2) <= 0.7 * (high - low) / 4:  # in standard errors
            assert (tactic.method, tactic.forecast.versus_join) == ("join", (0, 0))
        elif tactic.forecast.versus_join[0] < 0:  # an edge within its error is forecast at well under what was seen
            assert np.mean(tactic.forecast.versus_join) < 0.8 * unseen


def test_a_real_edge_is_found_and_its_forecast_holds():
    tactic, join = tuned(), exact.evaluate(DRAINING, agents.baselines()["join"]).value
    true = exact.evaluate(DRAINING, tactic).value
    assert true - join > 0.7 * (exact.solve(DRAINING).value - join) > 0.05
    assert tactic.forecast.value[0] < true < tactic.forecast.value[1]
    assert 0 < tactic.forecast.versus_join[0] < true - join < tactic.forecast.versus_join[1]
    assert sum(tactic.evidence["lots"].values()) == pytest.approx(1)


def test_a_planted_signal_is_found_and_credited():
    tactic = with_planted_signal()
    adds = {signal["name"]: signal["adds"] for signal in tactic.evidence["signals"]}
    assert (tactic.method, tactic.signals, tactic.evidence["warnings"]) == ("signal", ("alpha",), [])
    assert adds.pop("alpha")[0] > 0.03 and all(low < 0.005 for low, _ in adds.values())
    later = agents.replay(tactic, with_forecast(noise(1, 12_000, 3), 2), episodes=6000).policies
    low, high = tactic.forecast.versus_join
    assert 0 < low < np.mean(later["tuned"].value_versus_join) < high and "optimal" not in later
    with pytest.raises(InputError, match="no signal 'alpha'"):
        agents.replay(tactic, noise(1))


def test_a_signal_that_has_seen_the_future_is_warned_of():
    with pytest.warns(ModelWarning, match="'alpha' foretells .* seen the future"):
        agents.tune(with_forecast(noise(0, widest=3), 0.3), episodes=1000, **TERMS)


@pytest.mark.filterwarnings("ignore:.*usual best queue")
def test_the_signal_rule_does_not_cross_a_spread_or_a_queue_that_its_data_never_showed():
    events, tactic = with_forecast(noise(0, 8000), 2), with_planted_signal()
    rule = selection_on(events, tactic.config, 4000).best_signal(ALL_BLOCKS).candidate

    def crossed(**columns):
        replayer = Replayer(tactic.config, replace(events, table=events.table.with_columns(**columns)))
        return np.mean(rule.decide(replayer.observe(EpisodeGrid(replayer, 2000).begin())) == 2)

    assert crossed() > 0.1
    assert crossed(ask=pl.col("ask") + 0.05) == 0
    assert crossed(bid_size=pl.col("bid_size") / 100, ask_size=pl.col("ask_size") / 100) < crossed() / 4


def test_earlier_decisions_stay_when_later_data_is_changed():
    tactic, events = with_planted_signal(), with_forecast(noise(1, 4000, 3), 2)
    middle = events.table["time"][2000]
    later = pl.col("time") > middle
    table = events.table.with_columns(pl.col("bid", "ask") + later * 0.5, pl.col("ask_size") * (1 + later))
    changed = replace(
        events, table=table, signals={"alpha": events.signals["alpha"].with_columns(pl.col("value") * (1 + later))}
    )

    def decisions(data, times):
        replayer = Replayer(tactic.config, data)
        return tactic.predict(replayer.observe(replayer.begin(times, False)))[0].tolist()

    before, after = events.table["time"].to_numpy()[:2001], events.table["time"].to_numpy()[2001:3000]
    assert decisions(events, before) == decisions(changed, before) and 2 in decisions(events, before)
    assert decisions(events, after) != decisions(changed, after)


@pytest.mark.filterwarnings("ignore:The latest block")
def test_no_choice_sees_the_block_that_judges_it(monkeypatch):
    """In the last block the queues change places, and with them all that could be learned there."""
    judged = []
    validated = tuning.Validated
    monkeypatch.setattr(tuning, "Validated", lambda *given: judged.append(given[1]) or validated(*given))
    built = []
    best = tuning.best
    monkeypatch.setattr(tuning, "best", lambda candidates: built.append(candidates) or best(candidates))

    def fingerprint(scored):
        arrays = [getattr(scored.candidate, name, np.zeros(1)).tolist() for name in ("weights", "table")]
        return str(scored.candidate), scored.score, arrays

    events = draining(seconds=1500)
    last_block = pl.col("time") >= EpisodeGrid(Replayer(DRAINING, events, 1), 600).times[240]
    swapped = {
        f"{a}_size": pl.when(last_block).then(f"{b}_size").otherwise(f"{a}_size")
        for a, b in (("bid", "ask"), ("ask", "bid"))
    }
    runs = []
    for table in (events.table, events.table.with_columns(**swapped)):
        built.clear()
        agents.tune(DRAINING, replace(events, table=table), markout=1, episodes=600)
        assert judged[-1] == [best(candidates).candidate for candidates in built[:5]]
        runs.append([list(map(fingerprint, candidates)) for candidates in built[:5]])
    assert [before == after for before, after in zip(*runs, strict=True)] == [False] * 4 + [True]


def test_the_signal_rule_is_scored_on_blocks_that_its_weights_have_not_seen():
    """The signal is the true move, but its sign turns from block to block."""
    events = with_forecast(noise(3), 0.1)
    edges = EpisodeGrid(Replayer(DRAINING, events), 2000).times[200::200]
    alpha = events.signals["alpha"]
    signs = np.array([1, -1, 1, -1, 1])[np.searchsorted(edges, alpha["time"].to_numpy())]
    events = replace(events, signals={"alpha": alpha.with_columns((pl.col("value") - 50) * signs)})
    assert selection_on(events, episodes=2000).best_signal((0, 1, 2)).score <= 0
    assert selection_on(events, episodes=2000).best_signal((0, 2, 4)).score > 0.05


def test_no_episode_and_no_look_ahead_reaches_into_the_next_block():
    events = draining(seconds=1500)
    selection = selection_on(events, load_config(DRAINING, horizon=1), episodes=6000)
    grid, crossings = selection.grid, selection._crossings
    for block, following in pairwise(selection.starts):
        assert grid.times[block[-1]] + grid.replayer.span < grid.times[following[0]]
    # 30 decisions would be 15 s, and the episode and its mark-out are shorter.
    episodes = grid.begin()
    whole_span = grid.replayer.later_move(episodes, np.full(len(episodes), grid.replayer.span / 1e9))
    assert (
        grid.replayer.span < 15e9
        and crossings.moves[crossings.observations[:, 7] == 1, -1].tolist() == whole_span.tolist()
    )


def test_in_the_model_too_a_rule_crosses_only_into_a_queue_that_covers_the_order():
    config = load_config(DRAINING, quantity=2)
    tactic = replace(tuned(), config=config, choice=ThresholdRule(-1, 0.2))
    assert tactic.predict(encode(config, own=6, opposite=[1, 2]))[0].tolist() == [1, 2]


def test_a_score_is_the_mean_less_a_standard_error():
    assert score(np.repeat([1.0, 3.0] * 10, 7)) == pytest.approx(2 - 19**-0.5)


@pytest.mark.parametrize("latency", [0, 0.3])
def test_a_rule_s_edge_by_look_up_is_its_edge_in_play(latency):
    selection = selection_on(
        draining(seconds=1500), load_config(DRAINING, latency=latency, quantity=2, waiting_cost=0.1)
    )
    grid, starts = selection.grid, selection.starts[2]
    for rule in (ThresholdRule(-1, 0.2), selection.best_signal(ALL_BLOCKS).candidate):
        played = grid.values(grid.play(actor_of(rule), starts)) - grid.values(grid.play(1, starts))
        assert played.any() and selection.edges(rule, 2) == pytest.approx(played)


def test_a_latest_block_that_disagrees_is_warned_of():
    pinned = load_config(DRAINING, regeneration=[{"move": 0, "emptied": 3}], market_rate=0.6)
    last = simulated_stream(pinned.market, 900).with_columns(pl.col("time") + 10**13, segment=pl.lit(1, pl.Int32))
    events = events_of(pl.concat([draining(seconds=4000).table, events_of(last).table], how="diagonal"))
    with pytest.warns(ModelWarning, match="latest block of the data disagrees"):
        tactic = agents.tune(DRAINING, events, episodes=2400)
    assert [block["versus_join"][1] < 0 for block in tactic.evidence["blocks"]] == [False] * 4 + [True]


def test_the_edge_is_gone_at_the_fee_gap_and_the_latency_that_are_given():
    tactic = tuned()
    gap, latency = (tactic.evidence["gone_at"][key] for key in ("fee_gap", "latency"))
    later = agents.replay(DRAINING, draining(1), {"t": tactic}, maker_fee=-gap / 2, taker_fee=gap / 2, episodes=6000)
    assert gap > 0.1 and np.mean(later.policies["t"].value_versus_join) == pytest.approx(0, abs=0.02)
    edges = [np.mean(point["versus_join"]) for point in tactic.evidence["latency"]]
    assert edges[0] == pytest.approx(np.mean(tactic.forecast.versus_join), abs=0.002) and edges[-1] < edges[0] - 0.03
    assert latency is None and edges[-1] > 0


def test_a_signal_s_edge_is_gone_at_a_latency_that_outlasts_it():
    evidence = agents.tune(DRAINING, with_forecast(noise(0), 2), episodes=2000, horizon=10, taker_fee=0.2).evidence
    *_, before, after = ((np.mean(point["versus_join"]), point["seconds"]) for point in evidence["latency"])
    assert before[0] > 0 >= after[0] and before[1] < evidence["gone_at"]["latency"] < after[1]


@pytest.mark.parametrize("changes", [{}, {"utility": "exponential", "aversion": 0.3}, {"latency": 0.3}])
def test_a_margin_holds_the_optimum_back(changes):
    config = load_config(calibrate(draining(), quantity=2, **TASK).config, maker_fee=-0.15, **changes)
    solution = exact.solve(config, tolerance=1e-3)
    models = guarded_optima(refitted(load_config(config, limit_rate=1, footprint=True), draining()))
    space = models[0].space
    states = np.flatnonzero(space.describe(np.arange(space.size))[0]["left"])[::5]
    books, gain = space.describe(states)
    observations = space.observe(states[(books["ahead"] + books["behind"] > 0) & (abs(gain) < 3)], 3.0)
    values = solution.action_values(observations) / 2
    for margin, model in zip(MARGINS, models, strict=True):
        advantage = values.max(axis=1) - values[:, 1]
        is_clear = (abs(advantage - margin) > 1e-4) | (advantage == 0)
        expected = np.where(advantage > margin, solution.predict(observations)[0], 1)
        assert 0 < np.mean(expected != 1) < 1 and (model.decide_in_lots(observations) == expected)[is_clear].all()
        assert (model.decide_in_lots(observations) == model.actions(decode(config, observations), config)).all()


@pytest.mark.parametrize(
    "changes",
    [
        {"quantity": 3, "impact": 1, "latency": 0.2},
        {"benchmark": "long_run", "decisions": "event", "waiting_cost": 0.05},
        pytest.param({"quantity": 2, "impact": 1, "utility": "exponential", "aversion": 0.3}, marks=pytest.mark.slow),
    ],
)
def test_the_forecast_is_under_the_config_s_own_rules(changes):
    tactic = tuned(**changes)
    later = agents.replay(tactic, draining(1, 20_000)).policies
    assert tactic.method != "join" and tactic.config == load_config(DRAINING, **changes)
    assert tactic.forecast.value[0] < later["tuned"].value < tactic.forecast.value[1]
    assert later["tuned"].value > later["optimal"].value - 0.02


def test_fees_decide_the_tactic():
    assert tuned(maker_fee=1).evidence["lots"]["limit"] == 0 < tuned().evidence["lots"]["limit"]


def test_a_model_that_cannot_be_fitted_leaves_the_rules():
    with pytest.warns(ModelWarning, match="The model is no candidate.*max_queue = 70"):
        tactic = agents.tune(DRAINING, draining(), episodes=2400, max_queue=70)
    assert tactic.method in ("threshold", "signal")


@pytest.mark.parametrize(("size", "lots"), [(30, 1), (100, 3), (500, 5)])
def test_with_no_config_the_model_is_fitted_in_lots_that_make_up_the_size(size, lots):
    config = tuning.with_model(load_config(with_planted_signal().config, lot_size=size), draining())
    assert (config.task.quantity, config.task.quantity * config.market.lot_size) == (lots, pytest.approx(size))
    assert config.market.is_model and config.market.impact == 1 / lots


@pytest.mark.filterwarnings("ignore:The data holds only", "ignore:.*of the time is left out")
def test_too_little_data_is_refused():
    with pytest.raises(InputError, match="Too little data to tune on"):
        agents.tune(DRAINING, draining(seconds=60))


@pytest.mark.parametrize("method", ["model", "threshold", "signal", "join"])
def test_a_saved_tactic_opens_whole(method, tmp_path):
    choices = {"model": guarded_optima(DRAINING)[1], "threshold": tuned().rule, "join": JOIN}
    tactic = with_planted_signal() if method == "signal" else replace(tuned(), choice=choices[method])
    agents.save_agent(tactic, tmp_path)
    loaded = agents.load_agent(tmp_path, tactic.config)
    assert (loaded.method, loaded.to_dict(), str(loaded)) == (method, tactic.to_dict(), str(tactic))
    envs = gym.make_vec("LOBReplay-v1", 300, config=tactic.config, data=with_forecast(draining(), 1))
    observations = envs.reset(seed=0)[0]
    assert np.array_equal(loaded.predict(observations)[0], tactic.predict(observations)[0])


def test_without_its_signals_a_signal_rule_says_that_it_plays_the_threshold_rule():
    tactic = replace(tuned(), choice=with_planted_signal().choice)
    with pytest.warns(ModelWarning, match="plays its threshold rule"):
        value = exact.evaluate(DRAINING, tactic).value
    assert value == exact.evaluate(DRAINING, replace(tactic, choice=tactic.rule)).value
    with pytest.raises(InputError, match=r"needs the signals \['alpha'\]"):
        tactic.predict(np.zeros(25))


def test_a_tactic_is_refused_where_it_would_misread(tmp_path):
    tuned().save(tmp_path)
    for key, value in (("quantity", 2), ("horizon", 12), ("max_queue", 8)):
        config = load_config(DRAINING, **{key: value})
        with pytest.raises(InputError, match=f"{key} = .*misread"):
            agents.load_agent(tmp_path, config)
        with pytest.raises(InputError, match="misread"):
            agents.replay(config, draining(), {"tuned": tuned()})
    (tmp_path / "agent.npz").touch()
    with pytest.raises(InputError, match="holds both"):
        agents.load_agent(tmp_path)


@pytest.mark.parametrize("method", ["model", "threshold"])
def test_the_stored_tactics_play_as_they_did(method, tmp_path):
    agents.load_agent(STORED / f"tactic-1-{method}.npz").save(tmp_path)
    expected = json.loads((STORED / "tactic-1-values.json").read_text())[method]
    for path in (STORED / f"tactic-1-{method}.npz", tmp_path):
        tactic = agents.load_agent(path)
        assert tactic.method == method and "versus join" in tactic.in_detail()
        assert exact.evaluate(tactic.config, tactic).value == pytest.approx(expected, abs=1e-9)
        events = events_of(simulated_stream(tactic.config.market, 1000))
        in_lots = {"in lots": lambda observations, tactic=tactic: tactic.predict(observations)[0]}
        results = agents.replay(tactic, events, in_lots, episodes=400).policies
        assert results["tuned"] == results["in lots"]


def test_a_stored_rule_crosses_only_into_a_queue_that_truly_covers_the_order():
    tactic = agents.load_agent(STORED / "tactic-1-threshold.npz")
    table, size = draining().table, tactic.config.task.quantity * tactic.config.market.lot_size
    for across, action in ((size, 2), (0.9 * size, 1)):
        events = events_of(table.with_columns(bid_size=6.0 * size, ask_size=across))
        assert tactic.predict(gym.make("LOBReplay-v1", config=tactic.config, data=events).reset(seed=0)[0])[0] == action


def test_a_signal_that_is_the_next_row_s_move_is_warned_of():
    events = noise(0, widest=3)
    leak = events.table.select("time", value=(pl.col("bid").shift(-1) - pl.col("bid")).fill_null(0))
    next_day = (pl.int_range(pl.len()) >= 2000).cast(pl.Int32)
    events = events_of(events.table.with_columns(pl.col("bid", "ask") + next_day, segment=next_day))
    with pytest.warns(ModelWarning, match="seen the future"):
        agents.tune(replace(events, signals={"leak": leak}), episodes=200, **TERMS)


@pytest.mark.filterwarnings("error")
def test_a_tactic_is_replayed_on_its_own_terms_or_later_than_its_interval():
    tactic, later = replace(tuned(), evidence={**tuned().evidence, "markout_seconds": 2.5}), draining(1)
    prompt, late = (agents.replay(tactic, later, episodes=1000, latency=latency) for latency in (0, 2))
    assert prompt.markout_seconds == 2.5 and "latency of 2 s" in late.terms and "optimal" not in late.policies
    assert late.policies["cross"].execution_time == 2
    assert late.policies["tuned"].value < prompt.policies["tuned"].value - 0.1


@pytest.mark.filterwarnings("error")
def test_a_rule_on_true_sizes_plays_alike_in_any_lots_of_its_size():
    tactic = replace(tuned(), choice=ThresholdRule(-1, 0.3))
    results = [
        agents.replay(
            DRAINING, draining(1), {"t": tactic}, episodes=200, quantity=lots, lot_size=100 / lots, max_queue=12
        )
        for lots in (1, 2)
    ]
    assert results[0].policies["t"].value == pytest.approx(results[1].policies["t"].value)


def test_a_table_of_signals_may_be_there_though_the_tactic_does_not_use_it():
    tactic, events = replace(with_planted_signal(), choice=JOIN), with_forecast(draining(1), 2)
    quotes = events.table.select("time", "bid", "ask", "bid_size", "ask_size")
    trades = events.table.select("time", price=pl.col("bid").shift(), size="bid_traded").filter(pl.col("size") > 0)
    alpha = events.signals["alpha"].rename({"value": "alpha"})
    results = [agents.replay(tactic, files, episodes=20) for files in ([quotes, trades, alpha], [quotes, trades])]
    assert results[0] == results[1]


def test_an_order_far_larger_than_the_queues_is_warned_of():
    with pytest.warns(ModelWarning, match="times the usual best queue"):
        tactic = agents.tune(draining(seconds=1500), episodes=200, **TERMS | {"size": 5000})
    assert not tactic.config.market.is_model


def test_a_signal_between_snapshots_is_warned_of():
    events = replace(with_forecast(noise(0, widest=3), 1e6), feed="snapshots")
    assert agents.tune(events, episodes=200, **TERMS).evidence["warnings"] == []
    between = {"alpha": events.signals["alpha"].with_columns(pl.col("time") + 1)}
    with pytest.warns(ModelWarning, match="between the snapshots.*latency of 0.5"):
        agents.tune(events=replace(events, signals=between), episodes=200, latency=None, **TERMS)


def test_cancelling_before_sending_is_charged_where_it_costs_more_than_a_trifle(tmp_path):
    events, terms = with_forecast(noise(0, 8000), 1.5), TERMS | {"episodes": 3000, "interval": 1}
    assert not agents.tune(events, latency=0.01, **terms).evidence["cancel_first"]
    charged, amending = (agents.tune(events, latency=0.5, cancel_first=one, **terms) for one in (None, False))
    assert np.mean(charged.forecast.value) < np.mean(amending.forecast.value) - 0.02
    charged.save(tmp_path)
    later = with_forecast(noise(1, 8000), 1.5)
    as_tuned, amended = (agents.replay(tmp_path, later, episodes=3000, cancel_first=one) for one in (None, False))
    assert as_tuned.policies["tuned"].value < amended.policies["tuned"].value - 0.02
    assert "waits for the last one's cancel" in as_tuned.terms and as_tuned.forecasts and not amended.forecasts
