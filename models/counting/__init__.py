"""Decayed counts: the baseline forecasts, and the base of the others."""
