"""Reactive policies. Each module is one, and offers it as `POLICY`."""
