"""Scoring one policy in the model: the baselines, Monte Carlo, regret and gap closed."""
