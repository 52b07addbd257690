"""The MDP as linear operators on arrays over its states.

Imports `lobenv.model` and the folders below it, and nothing else of `exact`.
"""
