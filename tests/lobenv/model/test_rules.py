"""Corners of the rules that the reference configs do not reach."""

import numpy as np
import pytest
from cases import tiny

import lobenv
from lobenv.model import rules
from lobenv.model.observation import RESTING
from lobenv.model.outcomes import make_books, receive_orders, regenerations
from lobenv.model.rules import MARKET, OPPOSITE, OWN, Book
from lobenv.model.tables import ORDER, parameters_of, regeneration_laws
from lobenv.support.compiling import uncompiled


def test_a_trade_happens_wherever_the_lots_are_counted_while_the_agent_is_out():
    books = make_books([2, 0], 0, [0, 2], 1, 1)
    assert receive_orders(books, np.array((OWN, MARKET, 1), ORDER), 3)[1].all()


@pytest.mark.parametrize(("opposite", "premium"), [(3, 0.5), (2, 0.5 + 0.4 * 0.25), (1, 0.5 + 0.4 * 1.25)])
def test_impact_is_paid_on_missing_lots_once_the_whole_queue_is_taken(opposite, premium):
    params = parameters_of(tiny({"impact": 0.4, "missing_lots": 0.25}, quantity=2))
    assert rules.purchase_premium(Book(1, 0, 0, opposite, 5), 2, params) == pytest.approx(premium)


@pytest.mark.parametrize(
    ("horizon", "latency", "lands"),
    [(2.5, 0.4, True), (2.5, 0.5, False), (2.1, 0.1, False), (2 + 1e-10, 0.0, True)],  # 2.1 - 2 rounds to over 0.1
)
def test_the_last_action_lands_only_before_the_deadline(horizon, latency, lands):
    params = parameters_of(tiny())._replace(horizon=horizon, latency=latency)
    assert uncompiled(rules.action_lands)(2, params) == lands


@pytest.mark.parametrize(
    ("left", "grid_index", "is_due"),
    [(7, 1, False), (7, 2, True), (4, 4, False), (4, 5, True), (1, 5, False), (1, 6, True), (5.5, 3, False)],
)
def test_twap_sends_an_order_once_an_even_pace_is_a_whole_one_ahead(left, grid_index, is_due):
    assert (rules.twap_lead(7, left, grid_index, 2.0, 13.0) >= min(3, left) - rules.PACE_ROUNDING) == is_due


def test_the_observation_holds_the_share_of_a_clip_that_rests():
    config = tiny({"max_queue": 8}, quantity=7, clip=4)
    observations = lobenv.encode(config, 2, 1, ahead=0, resting=[4, 1, 1, 2], left=[7, 7, 2, 2])
    assert observations[:, RESTING].tolist() == [1, -0.5, 0, 1]
    assert lobenv.decode(config, observations).resting.tolist() == [4, 1, 1, 2]
    with pytest.raises(lobenv.InputError, match=r"resting = 3\. Use whole lots from 1 to 2"):
        lobenv.encode(config, 2, 1, ahead=0, resting=3, left=2)


def test_a_larger_price_move_is_no_refill():
    def up_probability(move):
        rows = [{"move": move, "emptied": 3, "other": 2}, {"move": 0, "emptied": 1}]
        return lobenv.analyse_market(tiny({"regeneration": rows})).up_probability

    np.testing.assert_allclose(up_probability(2), up_probability(1))


@pytest.mark.parametrize(("footprint", "size"), [(False, 1), (True, 3)])
def test_a_regeneration_row_counts_the_agents_lots_only_with_a_footprint(footprint, size):
    rows = [{"move": 0, "emptied": 1, "when_other": [1, 1]}, {"move": 0, "emptied": 3, "when_other": [2, 3]}]
    laws = regeneration_laws(tiny({"regeneration": [*rows, {"move": 1, "emptied": 2, "other": 2}]}).market)
    before, after = make_books(1, 1, 0, 1, 1), make_books(1, 1, 0, 0, 1)
    outcomes = regenerations(before, after, np.array([OPPOSITE]), laws, footprint)
    assert outcomes.books["opposite"][outcomes.move == 0].tolist() == [size]
