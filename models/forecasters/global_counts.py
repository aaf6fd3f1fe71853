"""The network's decayed counts: every cell gets the same ranking."""

from cellcache.models.counting.counter import Counter


class GlobalCounter(Counter):
    local = False


FORECASTER = GlobalCounter
