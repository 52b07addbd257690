"""The rules of the book, what follows from them, and observations: the model that the envs and the solver share.

Imports `config` and `support`.
"""
