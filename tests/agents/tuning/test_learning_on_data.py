"""`tune` with PPO among its candidates, and with clips."""

import functools
from dataclasses import replace

import numpy as np
import polars as pl
import pytest
from cases import command, python
from tuning_markets import DRAINING, TERMS, draining, noise
from vendor_files import events_of, stream_of

import agents
from agents.tuning import learning
from agents.tuning.selection import ALL_BLOCKS
from lobenv import InputError, ModelWarning
from lobenv.data import record

pytestmark = pytest.mark.filterwarnings("ignore:Little data", "ignore:Only .* trades reach")

LARGE = {"size": 400, "clip": 100, "horizon": 12, "interval": 0.5}


@functools.cache
def two_regimes(seed, rows=12_000):
    """The price's next step is `alpha` where the queues are long, and its opposite where they are short."""
    rng = np.random.default_rng(seed)
    alpha, regime = np.repeat(rng.choice([-1, 1], (2, rows // 6)), 6, axis=1)
    bid = 10_000 + np.cumsum(np.roll(alpha * regime * (np.arange(rows) % 6 == 5), 1))
    sizes = 100 * rng.integers(1, 3, (2, rows)) + 800 * (regime > 0)
    times, traded = np.cumsum(rng.integers(1, 1000, rows)), np.zeros(rows)
    events = events_of(stream_of(list(zip(times, bid / 100, (bid + 1) / 100, *sizes, traded, traded, strict=True))))
    return replace(events, signals={"alpha": pl.DataFrame({"time": events.table["time"], "value": 1.0 * alpha})})


@functools.cache
def learned():
    return agents.tune(two_regimes(0), learn=True, steps=150_000, episodes=3000, **TERMS)


@pytest.mark.slow
def test_an_edge_that_no_linear_rule_can_take_is_found_and_its_forecast_holds(tmp_path):
    tactic = learned()
    validation = {name: np.mean(edge) for name, edge in tactic.evidence["validation"].items()}
    assert tactic.method == "network" and validation["network"] > 0.1 > validation["signal rule"]
    low, high = tactic.forecast.versus_join
    later = agents.replay(tactic, two_regimes(1)).policies["tuned"].value_versus_join
    assert low > 0.1 and later[0] < high and low < later[1]

    tactic.save(tmp_path)
    code = f"""
import sys, agents
for alpha, queue in ((1, 100), (1, 900), (-1, 100), (-1, 900)):
    trader = agents.Trader({str(tmp_path)!r})
    trader.on_quote(0, 100.00, 100.01, queue, queue)
    trader.on_signal(0, "alpha", alpha)
    trader.start(1, "buy", 100)
    print(getattr(trader.order(1), "kind", None) == "market")
print("torch" in sys.modules)
"""
    assert python(code).stdout.split() == ["False", "True", "True", "False", "False"]


@pytest.mark.slow
def test_noise_promises_nothing_with_every_kind_of_candidate():
    tactics = [agents.tune(noise(seed), learn=True, steps=20_000, episodes=1000, **TERMS) for seed in range(8)]
    assert all({"network", "model, margin 0"} <= tactic.evidence["validation"].keys() for tactic in tactics)
    assert all(tactic.forecast.versus_join[0] <= 0 for tactic in tactics)
    assert sum(tactic.method == "join" for tactic in tactics) >= 5


def test_no_network_trains_on_a_block_that_judges_it_and_the_same_call_gives_the_same_tactic(monkeypatch):
    trained, judged, train_run, lead = [], [], learning.train_run, learning.Networks._lead

    def noting_its_starts(run, hooks):
        replayer = run.data.replayer
        trained.append(replayer.start_times(np.linspace(0, replayer.room - 1, 5000).astype(np.int64)))
        return train_run(run, hooks)

    def noting_its_block(networks, network, rival, block):
        first_layers = [member.weights[0][0] for member in networks._members]
        members = [k for k in ALL_BLOCKS if any(np.array_equal(first_layers[k], one) for one in network.weights[0])]
        ((opens, closes),) = networks._selection.spans([block])
        span = networks._selection.grid.replayer.span
        judged.extend(((trained[k] + span > opens) & (trained[k] < closes)).any() for k in members)
        return lead(networks, network, rival, block)

    monkeypatch.setattr(learning, "train_run", noting_its_starts)
    monkeypatch.setattr(learning.Networks, "_lead", noting_its_block)
    first, second = (agents.tune(noise(0, widest=3), learn=True, steps=2000, episodes=400, **TERMS) for _ in "12")
    assert len(judged) == 40 and not any(judged)
    assert first.to_dict() == second.to_dict()


def test_steps_without_learning_are_refused():
    with pytest.raises(InputError, match="Give learn=True"):
        agents.tune(noise(0), steps=1000, **TERMS)


@pytest.mark.parametrize("algo", ["ppo", "dqn"])
def test_a_trader_plays_an_agent_that_train_made_on_the_full_view(algo, tmp_path):
    model = agents.train(None, algo, 3000, data=noise(0), env="LOBReplay-v1", out=tmp_path, **TERMS)
    seen = np.random.default_rng(0).normal(size=(500, 25)).astype(np.float32)
    for given in (model, tmp_path):
        actions = agents.Trader(given)._choice.decide(seen)
        assert np.array_equal(actions, model.predict(seen, deterministic=True)[0]) and len(set(actions)) > 1


@pytest.mark.filterwarnings("ignore:The order is")
def test_with_a_clip_ppo_competes_and_the_best_baseline_is_the_fallback():
    """Holding shares costs so much that no pace but the quickest pays."""
    tactic = agents.tune(noise(0), steps=1000, episodes=600, inventory_cost=1, **LARGE)
    assert {"best baseline", "network"} <= tactic.evidence["validation"].keys()
    assert tactic.evidence["lots"]["market"] > 0.95 and tactic.forecast.versus_twap[0] > 1
    later = agents.replay(tactic, noise(1), episodes=600)
    assert {"twap", "twap_join"} <= later.policies.keys() and later.policies["twap"].value_versus_twap == (0, 0)
    assert np.mean(later.policies["tuned"].value_versus_twap) == pytest.approx(
        np.mean(tactic.forecast.versus_twap), 0.1
    )
    assert "push on the price is missing" in " ".join(str(later).split())


def test_the_share_of_the_volume_is_reported_and_a_large_one_is_warned_of():
    events = draining()
    volume = (events.table["bid_traded"] + events.table["ask_traded"]).sum() / 6000 * LARGE["horizon"]
    with pytest.warns(ModelWarning, match="of the volume that trades in its horizon"):
        result = agents.replay(events, episodes=200, **LARGE)
    assert result.volume_share == pytest.approx(LARGE["size"] / volume, rel=0.02)


def test_the_table_of_episodes_adds_up_to_the_figures_and_is_written_beside_a_report(tmp_path):
    record(DRAINING, 1500, out=tmp_path / "data")
    result = agents.replay(tmp_path / "data", episodes=200, **TERMS)
    for name, figures in result.policies.items():
        rows = result.table.filter(policy=name)
        assert len(rows) == 200 and set(rows["side"]) == {"buy", "sell"}
        for column in ("value", "shortfall", "fill_rate", "execution_time"):
            assert rows[column].mean() == pytest.approx(getattr(figures, column))
    words = [
        "replay",
        "data",
        "--size",
        "100",
        "--horizon",
        "6",
        "--set",
        "task.interval=0.5",
        "--episodes",
        "200",
        "--out",
        "checked",
    ]
    assert command(*words, cwd=tmp_path).returncode == 0
    written = pl.read_csv(tmp_path / "checked" / "episodes.csv")
    assert written["value"].to_list() == pytest.approx(result.table["value"].to_list())
    assert "quotes.csv" in (tmp_path / "checked" / "report.html").read_text()
    assert "--overwrite" in command(*words, cwd=tmp_path).stderr
