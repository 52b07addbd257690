"""Policies beside the optimum, on a config or on a track: `compare`, `estimate_regret` and learning curves."""
