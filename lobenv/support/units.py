"""Constants that all code on quotes and trades shares."""

SECOND = 10**9  # times are whole nanoseconds
BID, ASK = 0, 1  # the sides of a book, as indices
