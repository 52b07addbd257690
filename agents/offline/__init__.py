"""Datasets for offline reinforcement learning, whose behaviour policy has an exact value.

Imports `evaluation`.
"""
