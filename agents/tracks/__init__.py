"""The three frozen tracks, their rules and their scores."""
