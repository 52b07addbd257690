"""Many training runs from one file, on local processes or a Dask cluster.

Imports `learners` and `evaluation`.
"""
