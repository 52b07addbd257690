"""Choosing a tactic on recorded data, and forecasting what it will earn. Start at `tune.py`."""
