"""Lin et al.'s stations, which share contents and transmit them jointly."""

from cellcache.evaluation.dense.replay import strategy_of

STRATEGY = strategy_of(devices=False, feedback=False)
