"""Scoring policies in the model: baselines, regret, comparisons and Monte Carlo.

Imports `exact` and `lobenv`, and nothing else of `agents`.
"""
