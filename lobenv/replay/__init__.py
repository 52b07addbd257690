"""Working an order over quotes and trades, recorded or live. Start at `replayer.py`."""
