"""Finds a strategy by its name. Only what the name needs is imported."""

import importlib
from dataclasses import replace

from cellcache.errors import InputError, unknown
from cellcache.evaluation.strategy import Strategy
from cellcache.plugins import plugin_module, plugin_names

BOUNDS = ("infinite", "belady", "oracle")
"""Every run adds those of these whose `obstacle` is None."""
DEFAULT_STRATEGIES = (
    *("proactive", "preference", "collaborative", "mds-multicast", "popular"),
    *("lru", "lfu", "random"),
    *("s3fifo", "gdsf-lcd", "s3fifo-pooled", "sieve-pooled", "gdsf-pooled"),
)

_STRATEGIES = "cellcache.evaluation.strategies"
_SCHEMES = "cellcache.placement.schemes"
_POLICIES = "cellcache.evaluation.policies"
_FORECASTERS = "cellcache.models.forecasters"
_VARIANTS = ("", "-lcd", "-pooled")


def strategy_names() -> list[str]:
    """Every name on offer. Those that use a forecaster also take `:forecaster`."""
    return sorted({*plugin_names(_STRATEGIES), *plugin_names(_SCHEMES), *_reactive_names()})


def resolve_strategy(name: str) -> Strategy:
    base, colon, forecaster = name.partition(":")
    strategy = replace(_load(base), name=name)
    if not colon:
        return strategy
    if strategy.forecaster is None:
        raise InputError(f"Strategy {name!r}: {base} uses no forecaster. Write {base!r} alone.")
    plugin_module(_FORECASTERS, forecaster, "forecaster")
    return replace(strategy, forecaster=forecaster)


def _reactive_names() -> dict[str, tuple[str, str]]:
    policies = plugin_names(_POLICIES)
    return {policy + variant: (policy, variant) for policy in policies for variant in _VARIANTS}


def _load(name: str) -> Strategy:
    # The drivers are imported by name too: a stage then depends only on the one that it runs.
    if name in plugin_names(_STRATEGIES):
        module = plugin_module(_STRATEGIES, name, "strategy")
        return replace(importlib.import_module(module).STRATEGY, modules=(module,))
    if name in plugin_names(_SCHEMES):
        modules = ("cellcache.evaluation.planned", plugin_module(_SCHEMES, name, "scheme"))
        driver, plugin = map(importlib.import_module, modules)
        return replace(driver.strategy_of(plugin.SCHEME), modules=modules)
    if name in _reactive_names():
        policy, variant = _reactive_names()[name]
        modules = ("cellcache.evaluation.reactive", plugin_module(_POLICIES, policy, "policy"))
        driver, plugin = map(importlib.import_module, modules)
        strategy = driver.strategy_of(
            plugin.POLICY, copy_down=variant == "-lcd", pooled=variant == "-pooled"
        )
        return replace(strategy, modules=modules)
    raise unknown("strategy", name, strategy_names())
