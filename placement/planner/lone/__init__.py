"""The planner for many cells that stand alone."""
