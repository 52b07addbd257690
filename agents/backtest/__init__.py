"""Policies played over recorded data, with intervals for what they earn."""
