"""From the event table to a fitted market: inferring orders, rates and regenerations, and checking the fit.

Imports `replay`, `reading` and the model.
"""
