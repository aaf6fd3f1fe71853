"""Models, forecasts and counts on disk."""
