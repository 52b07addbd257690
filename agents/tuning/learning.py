"""PPO as a candidate, trained so that every block of time has networks that never saw it.

Network k trains on all blocks but k and k + 1, counted in a ring. So block k is new to networks k - 1 and k, which play
it together. Whether they should is judged on blocks k - 1 and k + 1, each of which one of the two has not seen either.
Five networks then do the work of the sixteen that a fully nested choice would take. The final candidate is all five.
"""

import copy
import math
from dataclasses import replace

import numpy as np

from agents.learners.settings import plan_run
from agents.learners.training import TrainingHooks, train_run
from agents.learners.training_data import TrainingData
from agents.trading.network import Network
from agents.tuning.selection import ALL_BLOCKS, BLOCKS, Scored, Selection, score
from lobenv.config.loading import load_config
from lobenv.support.progress import Progress
from lobenv.support.units import SECOND

# A network that meets each decision of the data many times over learns its accidents.
_STEPS_A_DECISION, _FEWEST_STEPS, _MOST_STEPS = 30, 500_000, 3_000_000
_UPDATES, _SMALLEST_BATCH, _LARGEST_BATCH = 1500, 256, 2048


def _settings(steps: int) -> dict[str, int]:
    """A short run gets small batches, as a rule that is far from linear takes about so many updates to learn."""
    batch = min(max(2 ** round(math.log2(steps / _UPDATES)), _SMALLEST_BATCH), _LARGEST_BATCH)
    return {"steps": steps, "batch_size": batch, "n_envs": batch // 4}


class Networks:
    def __init__(self, selection: Selection, steps: int | None, progress: Progress) -> None:
        self._selection, replayer = selection, copy.copy(selection.grid.replayer)
        task = replayer.config.task
        replayer.config = load_config(replayer.config, reward="marked" if task.utility == "identity" else "terminal")
        decisions = round(replayer.room / SECOND / task.interval)
        steps = steps or min(max(_STEPS_A_DECISION * decisions, _FEWEST_STEPS), _MOST_STEPS)
        self._members = []
        for index in ALL_BLOCKS:
            seen = [block for block in ALL_BLOCKS if block not in (index, (index + 1) % BLOCKS)]
            data = TrainingData({"signals": list(replayer.signals)}, replayer.within(selection.spans(seen)))
            run = replace(plan_run(replayer.config, "ppo", index, _settings(steps)), data=data)
            state = train_run(run, TrainingHooks(progress=False)).policy.state_dict()
            self._members.append(Network.of_agent({key: one.numpy() for key, one in state.items()}, replayer.signals))
            progress.advance()
        self._pairs = [Network.together([self._members[block - 1], self._members[block]]) for block in ALL_BLOCKS]

    def for_block(self, block: int, rival: Scored) -> Scored:
        """The networks that have not seen this block, scored against the best other candidate without it."""
        before, after = (block - 1) % BLOCKS, (block + 1) % BLOCKS
        leads = [self._lead(self._members[before], rival, before), self._lead(self._members[block], rival, after)]
        return Scored(self._pairs[block], rival.score + score(np.concatenate(leads)))

    def for_later_data(self, rival: Scored) -> Scored:
        leads = [self._lead(pair, rival, block) for block, pair in enumerate(self._pairs)]
        return Scored(Network.together(self._members), rival.score + score(np.concatenate(leads)))

    def _lead(self, network: Network, rival: Scored, block: int) -> np.ndarray:
        return self._selection.edges(network, block) - self._selection.edges(rival.candidate, block)
