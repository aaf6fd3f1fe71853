"""Preference-driven proactive caching."""
