"""Asking a user's policy what it does, and checking that it can be trusted on a config.

Imports `model`, `config` and `support`.
"""
