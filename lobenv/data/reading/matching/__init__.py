"""From feeds to the event table: the book's changes, which trades caused them, and why trades fail to match.

Imports the parsing modules of `reading`, and no vendor.
"""
