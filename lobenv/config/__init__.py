"""What a config holds, how it is checked, and how it is loaded and saved.

Imports `support`.
"""
