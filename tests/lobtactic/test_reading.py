"""The options of the commands that read market data."""

import pytest
import vendor_files as vendors

from lobenv import InputError, ModelWarning
from lobtactic.commands.reading import Reading


def test_options_reach_the_reader_and_are_written_as_typed(tmp_path):
    paths = vendors.write_tardis(vendors.random_stream(), tmp_path)
    assert Reading(snapshots=True).read(paths, ["bid_amount"]).feed == "snapshots"
    assert list(Reading().read(paths, ["bid_amount"]).signals) == ["bid_amount"]
    assert Reading(snapshots=False, max_gap=5).words() == ["--no-snapshots", "--max-gap", "5"]


def test_notes_name_flags(tmp_path):
    stream = vendors.random_stream()
    quotes, trades = vendors.frames_of(stream)
    with pytest.warns(ModelWarning, match="--trade-window, --snapshots, --side-is-maker"):
        Reading().read([quotes, trades.with_columns(trades["price"] + 0.004)])


def test_a_refusal_shows_the_columns_as_spelt_and_the_option_as_typed(tmp_path):
    quotes, trades = vendors.frames_of(vendors.random_stream())
    quotes.rename({"bid_size": "Waiting Buyers", "ask": "AskPx"}).write_csv(path := tmp_path / "quotes.csv")
    told = r"no column for bid_size. Recognised: .*ask in 'AskPx'.* AskPx, Waiting Buyers.* --column bid_size=NAME\."
    with pytest.raises(InputError, match=told):
        Reading().read([path, trades])
    assert len(Reading(columns=["bid_size=Waiting Buyers"]).read([path, trades])) == len(quotes)
    with pytest.raises(InputError, match="No quote is left by --since 2025"):
        Reading(since="2025-01-01").read([quotes, trades])
