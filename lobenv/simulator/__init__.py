"""The compiled simulator, which plays the model's rules order by order for a batch of episodes.

Imports `model`, `config` and `support`.
"""
