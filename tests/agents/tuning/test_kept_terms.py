"""A tactic keeps what it was tuned with, and a replay says when it acts for a policy."""

import json
from dataclasses import replace

import numpy as np
import polars as pl
import pytest
from tuning_markets import DRAINING, TERMS, draining, noise, tuned, with_forecast, with_planted_signal

import agents
from lobenv import InputError, ModelWarning

pytestmark = pytest.mark.filterwarnings("ignore:Little data", "ignore:Only .* trades reach", "ignore:.* was tuned on")


def with_outlier(events):
    table = events.signals["alpha"].with_columns(events.signals["alpha"]["value"].clone().scatter(5, -999_999))
    return replace(events, signals={"alpha": table})


def test_one_outlier_ruins_a_signal_neither_in_tuning_nor_later():
    clean, later = with_planted_signal(), with_forecast(noise(1, 6000, 3), 2)
    with pytest.warns(ModelWarning, match="far from all the rest, such as -999999"):
        tactic = agents.tune(with_outlier(with_forecast(noise(0, 12_000, 3), 2)), episodes=6000, **TERMS)
        spoiled = agents.replay(tactic, with_outlier(later), episodes=3000)
    edge = np.mean(agents.replay(clean, later, episodes=3000).policies["tuned"].value_versus_join)
    assert np.mean(spoiled.policies["tuned"].value_versus_join) == pytest.approx(edge, abs=0.005) and edge > 0.03


def test_a_fee_after_a_tactic_is_in_currency_and_basis_points_follow_the_price():
    tactic = agents.tune(noise(0), episodes=200, taker_fee="1bp", **TERMS)
    dearer = replace(noise(0), table=noise(0).table.with_columns(pl.col("bid", "ask") + 100))

    def fee(events, **changes):
        return agents.replay(tactic, events, episodes=200, **changes).policies["cross"].shortfall - 0.5

    assert (fee(noise(0)), fee(dearer)) == pytest.approx((1, 2), abs=0.01)
    assert fee(dearer, taker_fee=0.003) == pytest.approx(0.3)


def test_a_number_after_a_config_is_in_ticks_and_is_warned_of():
    with pytest.warns(ModelWarning, match="taker_fee = 0.003 is in ticks"):
        agents.replay(DRAINING, draining(), episodes=20, taker_fee=0.003)


def test_a_tactic_has_one_figure_for_its_edge():
    tactic = tuned()
    (at_its_latency,) = (point for point in tactic.evidence["latency"] if point["seconds"] == 0)
    unshrunk = np.mean(tactic.evidence["validation"]["tune's own choice among them"])
    assert at_its_latency["versus_join"] == pytest.approx(tactic.forecast.versus_join, abs=1e-12)
    assert np.mean(tactic.forecast.versus_join) < unshrunk - 1e-6


def test_a_policy_that_is_not_asked_at_other_spreads_is_told_so():
    with pytest.warns(ModelWarning, match="'mine' observes LOBReplay-v0, so it is asked only at the model's spread"):
        agents.replay(DRAINING, noise(0, widest=2), {"mine": lambda seen: np.zeros(len(seen), int)}, episodes=100)


@pytest.mark.parametrize(("keys", "message"), [({"latency": 1e12}, "latency"), ({"episodes": 10**9}, "episodes")])
def test_a_number_too_large_to_play_is_refused(keys, message):
    with pytest.raises(InputError, match=message):
        agents.replay(tuned(), draining(), **keys)


@pytest.mark.parametrize(
    "change", [{"lots": None}, {"latency": [1]}, {"forecast": "soon"}, {"method": "magic"}], ids=str
)
def test_an_edited_header_is_refused_when_the_tactic_is_opened(change, tmp_path):
    tuned().save(tmp_path)
    with np.load(path := tmp_path / "tactic.npz") as archive:
        arrays = dict(archive)
    header = json.dumps(json.loads(arrays["header"].tobytes()) | change)
    np.savez(path, **arrays | {"header": np.frombuffer(header.encode(), np.uint8)})
    with pytest.raises(InputError, match="is damaged"):
        agents.load_agent(tmp_path)
