"""The three frozen tracks, and their scores."""
