"""Networks and boosted trees, the examples that they learn from, and their joint forecast."""
