"""The preference model behind `learned`, its features and its training. Start at `model`."""
