"""Logs to one trace: readers, catalogue, cells, slots and phases."""
