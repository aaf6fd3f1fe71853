"""The closed loop that every strategy runs in, and the network that serves its requests."""
