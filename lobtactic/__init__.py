"""The command line and the reports. `lobtactic.figures` has the reports' pictures as functions."""

__all__ = ["figures"]
