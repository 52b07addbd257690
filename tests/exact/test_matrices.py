import numpy as np
import pytest
from cases import VALUES, reference

import exact
import lobenv
from benchmarks.plain_solver import PlainSolver


@pytest.mark.parametrize(
    "name",
    ["paper", "default", "alone", "general", "arrival", "loss-averse", "realism/no-footprint", "realism/unseen-averse"],
)
def test_plain_scipy_solves_the_export_to_the_reference_value(name):
    mdp = exact.export(reference(name))
    assert PlainSolver(mdp).solve() == pytest.approx(VALUES[name]["optimal"], abs=VALUES[name]["tolerance"])
    assert len(mdp.start) == exact.solve(mdp.config).states + 1
    np.testing.assert_allclose(mdp.generator.sum(axis=1), 0, atol=1e-12)
    for moves in mdp.action_transitions:
        np.testing.assert_allclose(moves.sum(axis=1), 1, atol=1e-12)


def test_the_states_are_those_that_the_rewards_belong_to():
    mdp = exact.export(reference("general"))
    states, resting = mdp.states, mdp.states.resting > 0
    book = {key: getattr(states, key)[resting] for key in ("own", "opposite", "ahead", "left")}
    values = exact.solve(mdp.config).action_values(lobenv.encode(mdp.config, **book))
    np.testing.assert_allclose(values[:, 2], mdp.action_rewards[2, resting], atol=1e-12)
