"""The product's own strategy."""

from dataclasses import replace

from cellcache.evaluation.planned import strategy_of
from cellcache.placement.schemes.collaborative import SCHEME

STRATEGY = replace(strategy_of(SCHEME), forecaster="decayed")
