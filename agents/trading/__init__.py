"""A tactic, and what turns it into orders on a live feed. Nothing here loads torch or Polars."""
