"""Policies on recorded data: replaying them, and choosing a tactic.

Imports `evaluation`, `exact` and `lobenv.data`.
"""
