"""The parts of the `learned` forecaster: signals, examples and networks."""
