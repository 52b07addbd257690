"""Asking a user's policy what it does, and checking that it can be trusted on a config.

`view` is the way in. It uses `fit` and `wrappers` to learn how the policy was trained, `calling` to ask it, and
`randomness` to find out whether it draws its own actions. None of them imports torch or Stable-Baselines3 unless the
user has. Imports `model`, `config` and `support`.
"""
