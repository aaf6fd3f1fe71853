"""A trace to demand per cell: the rating model, preference features and forecasters."""
