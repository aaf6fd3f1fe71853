"""One forecaster per module; the module's name is the forecaster's."""
