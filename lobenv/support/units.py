"""Constants that all code on quotes and trades shares."""

SECOND, MILLISECOND = 10**9, 10**6  # times are whole nanoseconds
BID, ASK = 0, 1  # the sides of a book, as indices
