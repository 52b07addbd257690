"""One reader for each vendor's layout. Each turns a raw table into a `Feed`.

Imports the parsing modules of `reading`.
"""
