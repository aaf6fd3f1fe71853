"""The neural networks of the `learned` forecaster: their features, training sets and blend."""
