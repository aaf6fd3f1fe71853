"""The planner behind `proactive`."""
