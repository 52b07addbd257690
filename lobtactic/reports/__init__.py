"""The pages, tables and files that the commands write.

Imports `figures` and the three other packages.
"""
