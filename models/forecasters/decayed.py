"""Each cell's decayed counts, shrunk towards the network's."""

from cellcache.models.counting.counter import Counter

FORECASTER = Counter
