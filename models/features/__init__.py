"""The named features of items, cells and people that the learned forecasters take."""
