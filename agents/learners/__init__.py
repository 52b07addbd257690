"""Training PPO, A2C, DQN and Q-learning: settings, checkpoints, stored agents and the Stable-Baselines3 adapter.

Imports `evaluation`, for learning curves that no learner sees.
"""
