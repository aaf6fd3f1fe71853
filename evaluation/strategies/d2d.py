"""The stations of `comp`, with devices beneath them that serve each other."""

from cellcache.evaluation.dense.replay import strategy_of

STRATEGY = strategy_of(devices=True, feedback=False)
