"""Playing the task over recorded data: the fill rules, episodes, and `LOBReplay-v0`.

Imports `reading`, the model and the envs.
"""
