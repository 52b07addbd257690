"""Errors, files, progress bars, compiling and threads: tools that know nothing of markets.

Imports no other folder.
"""
