"""A grid of parameters and seeds, with the stages that its points share run once."""
