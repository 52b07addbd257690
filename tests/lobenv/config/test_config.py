import contextlib
import copy
import hashlib
import json
import math
import pydoc

import gymnasium as gym
import numpy as np
import pydantic
import pytest
from cases import REFERENCE, VALUES, document, reference, tiny
from hypothesis import given, settings
from hypothesis import strategies as st

import exact
import lobenv
from lobenv.config import schema
from lobenv.config.loading import config_to_dict, load_with_overrides
from lobenv.support.checks import real_number

ROW = {"move": 1, "emptied": 3, "other": 2}


@pytest.mark.parametrize(
    ("market", "task", "message"),
    [
        ({"limit_rates": 1}, {}, r"market\.limit_rates is not a known key\. Did you mean 'limit_rate'"),
        ({}, {"quantiy": 1}, "Did you mean 'quantity'"),
        ({}, {"impact": 1}, r"It belongs in \[market\]"),
        ({}, {"quantity": "2"}, r"task\.quantity = '2'\. Use a whole number"),
        ({}, {"quantity": True}, r"task\.quantity = True"),
        ({}, {"quantity": 0}, r"task\.quantity = 0\. It should be greater than or equal to 1"),
        ({}, {"horizon": math.inf}, r"task\.horizon = inf"),
        ({}, {"side": "long"}, "'buy' or 'sell'"),
        ({}, {"utility": "log"}, r"task\.utility: 'log' is unknown"),
        ({}, {"aversion": 0}, r"task\.aversion = 0"),
        ({}, {"start": {"own": 0, "opposite": 1}}, "own = 0 leaves the queue empty"),
        ({}, {"start": {"own": 1, "opposite": 1, "ahead": 2}}, "ahead = 2 is more than own = 1"),
        ({}, {"start": {"own": 1, "oposite": 1}}, "Did you mean 'opposite'"),
        ({}, {"latency": 1}, "latency = 1 is not under interval = 1"),
        ({}, {"latency": 0.5, "decisions": "event"}, "needs decisions = 'fixed'"),
        ({}, {"reward": "marked", "utility": "loss_averse"}, "only utility = 'identity'"),
        ({}, {"footprint": "no"}, r"task\.footprint = 'no'"),
        ({}, {"footprint": False, "start": {"own": 0, "opposite": 1, "ahead": 0}}, "cannot hold a price alone"),
        ({"limit_rate": -1}, {}, "limit_rate = -1 is not a rate"),
        ({"cancel_rate": [1, math.inf, 1]}, {}, r"cancel_rate\[1\] = inf"),
        ({"market_rate": [[1, 1, 1], [1, 1, math.nan], [1, 1, 1]]}, {}, r"market_rate\[1\]\[2\] = nan"),
        ({"limit_rate": [1, 1]}, {}, "limit_rate has 2 entries.*max_queue = 3"),
        ({"limit_rate": [[1, 1, 1], 1, 1]}, {}, "limit_rate is ragged"),
        ({"limit_rate": [[[1], [1], [1, 2]]] * 3}, {}, r"limit_rate\[0\] is ragged"),
        ({"limit_rate": np.ones((3, 3, 2)), "limit_sizes": [1]}, {}, "Remove limit_sizes"),
        ({"limit_sizes": [0.5, 0.4]}, {}, r"limit_sizes = \[0\.5, 0\.4\] sums to 0\.9"),
        ({"regeneration": []}, {}, r"market\.regeneration = \(\)"),
        ({"regeneration": [ROW | {"when_other": [1, 2]}]}, {}, "no row .* queue of 1 and 3 lots across"),
        ({"regeneration": [ROW | {"weight": 0}]}, {}, "no row with a positive weight"),
        ({"regeneration": [ROW | {"move": 0}]}, {}, r"regeneration\[0\]: other = 2 beside move = 0"),
        ({"regeneration": [{"move": 1, "emptied": 1}]}, {}, "other is missing"),
        ({"regeneration": [ROW | {"emptied": 4}]}, {}, r"regeneration\[0\]\.emptied = 4 is over max_queue"),
        ({"regeneration": [ROW | {"when_other": [3, 1]}]}, {}, r"when_other = \[3, 1\] holds no size"),
        ({"max_queue": 10**9}, {}, "less than or equal to 500"),
        ({"max_queue": 500, "limit_sizes": [0.01] * 100}, {}, "limit of 10,000,000 rates"),
        ({}, {"interval": 1e-9}, "over the limit of 1,000,000"),
        ({"limit_rate": 1e8}, {}, "orders, over the limit of 1,000,000 a step"),
    ],
)
def test_a_bad_config_gets_the_field_the_value_and_the_fix(market, task, message):
    with pytest.raises(lobenv.InputError, match=message):
        tiny(market, **task)


def test_a_config_comes_from_a_name_a_path_a_dict_or_itself():
    config = lobenv.load_config(REFERENCE / "general.toml")
    assert lobenv.load_config(config) is config
    assert lobenv.load_config(config_to_dict(config)) == config == lobenv.load_config(str(REFERENCE / "general.toml"))
    assert lobenv.load_config(config, quantity=np.int64(2)).task.quantity == 2
    assert load_with_overrides(config, {"market.impact": 2}).market.impact == 2
    with pytest.raises(lobenv.InputError, match="Did you mean 'default'"):
        lobenv.load_config("defualt")
    with pytest.raises(lobenv.InputError, match=r"version = 2.*Upgrade"):
        lobenv.load_config(document() | {"version": 2})


def test_keywords_override_either_section_and_an_unknown_one_is_a_type_error_too():
    config = lobenv.load_config("paper", impact=0.5, quantity=2, **{"market.taker_fee": 0.1})
    assert (config.market.impact, config.market.taker_fee, config.task.quantity) == (0.5, 0.1, 2)
    assert gym.make("LOBTactic-v0", spread=2).unwrapped.config.market.spread == 2
    for error in (TypeError, lobenv.InputError):
        with pytest.raises(error, match=r"unexpected keyword argument 'quantiy'.*Did you mean 'quantity'"):
            gym.make("LOBTactic-v0", quantiy=2)


def test_the_later_keys_are_stored_only_where_they_are_used(tmp_path):
    assert not {"footprint", "latency", "reward"} & set(config_to_dict(tiny(latency=0, reward="terminal"))["task"])
    for keys in ({}, {"reward": "terminal"}):
        lobenv.save_config(lobenv.load_config(tiny(**keys), quantity=2), tmp_path / "saved.toml")
        assert ("reward" in lobenv.load_config(tmp_path / "saved.toml").task.stated()) == bool(keys)


def test_help_describes_every_key():
    text = pydoc.render_doc(lobenv.Config)
    for section in (schema.Market, schema.Task, schema.Regeneration, schema.Start):
        for name, field in section.model_fields.items():
            assert f"{name}: {field.description.strip()}" in (
                text if section in (schema.Market, schema.Task) else section.__doc__
            )


def test_a_config_cannot_change():
    source = document({"limit_rate": [1.0, 1.0, 1.0]})
    config = lobenv.load_config(source)
    source["market"]["limit_rate"][0] = -1
    assert config.market.limit_rate == (1, 1, 1)
    with pytest.raises(pydantic.ValidationError):
        config.task.quantity = 2
    with pytest.raises(ValueError, match="over max_queue"):
        config.market.model_copy(update={"max_queue": 2, "limit_rate": 1})


@pytest.mark.parametrize("name", VALUES)
def test_a_saved_config_loads_equal(name, tmp_path):
    lobenv.save_config(reference(name), tmp_path / "saved.toml", comment='two\nlines = "x"\x00')
    assert lobenv.load_config(tmp_path / "saved.toml") == reference(name)


@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"])
def test_a_config_loads_however_it_was_saved(encoding, newline, tmp_path):
    text = (REFERENCE / "alone.toml").read_text().replace("\n", newline)
    (tmp_path / "saved.toml").write_bytes(text.encode(encoding))
    assert lobenv.load_config(tmp_path / "saved.toml") == reference("alone")


def test_released_presets_are_frozen():
    def digest(name):
        return hashlib.sha256(
            json.dumps(config_to_dict(lobenv.load_config(name)), sort_keys=True).encode()
        ).hexdigest()[:16]

    later = {"price-taker": "a0b42cea5ce02ca9", "large-order": "2d169d4d450f4f9d"}
    assert {name: digest(name) for name in lobenv.presets()} == later | json.loads(
        (REFERENCE.parent / "stored" / "presets.json").read_text()
    )


junk = st.recursive(
    st.none() | st.booleans() | st.integers(-2, 6) | st.integers() | st.floats() | st.text(max_size=3),
    lambda inner: st.lists(inner, max_size=4) | st.dictionaries(st.text(max_size=3) | st.integers(), inner, max_size=2),
    max_leaves=6,
)


def slots(value):
    for key in value if isinstance(value, dict) else range(len(value)) if isinstance(value, list) else ():
        yield value, key
        yield from slots(value[key])


@settings(max_examples=500)
@given(st.data())
def test_a_damaged_dict_is_refused_or_runs(data):
    market = {"cancel_rate": [0.4, 0.4, 0.4], "market_sizes": [0.5, 0.5], "spread": 1, "impact": 0, "maker_fee": 0}
    market["regeneration"] = [ROW | {"weight": 1, "when_other": [1, 3]}, {"move": 0, "emptied": 1}]
    source = copy.deepcopy(
        document(market, quantity=2, utility="identity", start={"own": 1, "opposite": 1, "ahead": 0})
    )
    holder, key = data.draw(st.sampled_from(list(slots(source))))
    holder[key] = data.draw(junk)
    with contextlib.suppress(lobenv.InputError):
        config = lobenv.load_config(source)
        env = gym.make("LOBTactic-v0", config=config)
        env.reset(seed=0)
        observation, reward, *_ = env.step(1)
        assert observation in env.observation_space
        assert math.isfinite(reward)
        if (
            config.task.horizon < 10
            and config.task.grid_size < 10
            and config.task.quantity < 10
            and env._batch.arrays.mean_wait.min() > 0.01
        ):
            assert math.isfinite(exact.solve(config).value)


@settings(max_examples=300)
@given(st.integers(0, 400), st.integers(0, 5), st.binary(max_size=4))
def test_a_damaged_file_is_refused_or_loads(tmp_path_factory, position, cut, inserted):
    path, text = tmp_path_factory.getbasetemp() / "fuzzed.toml", (REFERENCE / "alone.toml").read_bytes()
    path.write_bytes(text[:position] + inserted + text[position + cut :])
    try:
        assert lobenv.load_config(path).market.max_queue >= 1
    except lobenv.InputError as error:
        assert "fuzzed.toml" in str(error)


def test_a_float32_is_taken_as_it_was_written():
    fee, most = np.float32(0.01), np.float32(0.9)
    config = lobenv.load_config("paper", taker_fee=fee)
    assert config.market.taker_fee == real_number("fee", fee) == tiny({"taker_fee": fee}).market.taker_fee == 0.01
    assert gym.make(gym.make("LOBTactic-v0", config="paper", taker_fee=fee).spec).unwrapped.config == config
    assert sum(tiny({"limit_sizes": [most, 1 - most]}).market.limit_sizes) == 1


def test_a_lot_may_hold_billions_of_units():
    assert tiny({"lot_size": 1e15}).market.lot_size == 1e15
    with pytest.raises(lobenv.InputError, match="lot_size = "):
        tiny({"lot_size": 2e15})
