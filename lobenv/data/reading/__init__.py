"""From users' files to the event table: unpacking, parsing, pairing files and matching trades to queues.

Imports `lobenv.support`, and nothing of the model.
"""
