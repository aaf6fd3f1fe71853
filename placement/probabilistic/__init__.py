"""Liu and Yang: every helper stores each file with a chance, chosen for a Poisson network."""
