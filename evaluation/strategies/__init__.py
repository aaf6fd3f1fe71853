"""Strategies with a replay of their own, one per module, as `STRATEGY`."""
