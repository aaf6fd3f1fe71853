"""`d2d`, where the devices' caching tables lower the demand that the stations plan for."""

from cellcache.evaluation.dense.replay import strategy_of

STRATEGY = strategy_of(devices=True, feedback=True)
