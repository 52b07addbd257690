"""The policy table: one byte for each node and state.

The low two bits are the best action at the node. Under event decisions the best action can change between two nodes,
and the high six bits then say when: after that many 64ths of the substep, plus a half, the next node's action holds.
"""

import numpy as np
from numpy.typing import NDArray

from exact.operators.mdp import MDP
from exact.operators.space import Indices, Values

ACTION_BITS = 0b11
_SLICES = 64


def mark_switches(mdp: MDP, now: NDArray[np.uint8], later: NDArray[np.uint8], hold: Values, later_hold: Values) -> None:
    """Record in `now` where the two actions' values cross, by linear interpolation."""
    states = np.flatnonzero(now != later & ACTION_BITS)
    pair = np.stack([now[states], later[states] & ACTION_BITS], axis=1)
    lead, lag = (
        np.abs(np.diff(np.take_along_axis(mdp.action_values(values, states), pair, axis=1))[:, 0])
        for values in (hold, later_hold)
    )
    crossing = lead / np.maximum(lead + lag, np.finfo(float).tiny)
    now[states] |= np.minimum(crossing * _SLICES, _SLICES - 1).astype(np.uint8) << 2


def read_actions(policy: NDArray[np.uint8], node: Values, states: Indices) -> Indices:
    """The best actions at times given on the scale of node numbers."""
    earlier = node.astype(np.int64)
    has_switched = (node - earlier) * _SLICES > (policy[earlier, states] >> 2) + 0.5
    return (policy[earlier + has_switched, states] & ACTION_BITS).astype(np.int64)
