"""Many training runs from one file, on local processes or a Dask cluster.

`running` is the way in: it reads the `sweep_file`, finds each run's place in `folders`, hands the unfinished ones to
`workers`, and writes the `summary`. `own_runs` stand for a user's own function. Imports `learners` and `evaluation`.
"""
