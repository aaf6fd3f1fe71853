"""Applies a plan to real HTTP caches."""
