"""Models that version 0.1 trained and Stable-Baselines3 saved name their learning rate here."""

from agents.learners.deep import _FallingRate as _FallingRate
