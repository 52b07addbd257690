"""The report's pictures. Each function returns a matplotlib `Figure`, made without pyplot.

- `policy_maps`: the actions of several policies side by side.
- `episode`: one episode played by each of them.
- `schedules`: the lots that they have left against time.
- `learning_curves`: regret during training.
- `regret_map`: where a policy loses.
"""

from lobtactic.figures.policies import episode, policy_maps
from lobtactic.figures.regret import learning_curves, regret_map
from lobtactic.figures.trajectories import schedules

__all__ = ["episode", "learning_curves", "policy_maps", "regret_map", "schedules"]
