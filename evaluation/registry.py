"""Makes a strategy from its name. Only what the name needs is imported."""

import importlib
import inspect
from collections.abc import Callable, Mapping
from typing import Any

from cellcache import plugins
from cellcache.errors import InputError, unknown
from cellcache.evaluation.replay.strategy import Strategy

BOUNDS = ("infinite", "belady", "oracle")
"""Every run adds those of these that apply to its log."""
DEFAULT_STRATEGIES = (
    *("proactive", "steered", "preference", "collaborative", "hierarchical"),
    *("mds-multicast", "mds-multicast-cooperative", "popular"),
    # The same placements with plain counts, and without coding, show what each step adds.
    *("preference:decayed", "hierarchical:decayed", "mds-whole"),
    *("lru", "lfu", "random"),
    *("s3fifo", "gdsf-lcd", "s3fifo-pooled", "sieve-pooled", "gdsf-pooled", "perfect-lfu-pooled"),
)

# These are imported by name, so that a DVC stage depends only on the one that it runs.
_SCHEMES = "cellcache.evaluation.strategies.schemes"
_REACTIVE = "cellcache.evaluation.strategies.reactive"
_VARIANTS = ("", "-lcd", "-pooled")


def strategy_names() -> list[str]:
    """Every name on offer. Those that use a forecaster also take `:forecaster`."""
    return sorted({*plugins.names("strategy"), *plugins.names("scheme"), *_reactive_names()})


def resolve_strategy(name: str, options: Mapping[str, Mapping[str, Any]] | None = None) -> Strategy:
    """A new strategy for `name`, with the keyword arguments that `options` has for its base."""
    base, colon, forecaster = name.partition(":")
    strategy = _create(base, (options or {}).get(base, {}))
    strategy.name = name
    if colon:
        if strategy.forecaster is None:
            raise InputError(f"Strategy {name!r}: {base} uses no forecaster. Write {base!r} alone.")
        strategy.forecaster = plugins.find("forecaster", forecaster).name
    return strategy


def _reactive_names() -> dict[str, tuple[str, str]]:
    policies = plugins.names("policy")
    return {policy + variant: (policy, variant) for policy in policies for variant in _VARIANTS}


def _create(name: str, options: Mapping[str, Any]) -> Strategy:
    strategy: Strategy
    if component := plugins.components("strategy").get(name):
        _check_options(name, options, component.load())
        strategy, adapter = component.load()(**options), None
    elif component := plugins.components("scheme").get(name):
        scheme, adapter = component.load(), _SCHEMES
        _check_options(name, options, scheme.plan, "demand", "held", "network")
        strategy = importlib.import_module(adapter).SchemeStrategy(scheme, **options)
    elif name in _reactive_names():
        _check_options(name, options, lambda: None)
        policy, variant = _reactive_names()[name]
        component, adapter = plugins.find("policy", policy), _REACTIVE
        reactive = importlib.import_module(adapter)
        if variant == "-pooled":
            strategy = reactive.Pooled(component.load())
        else:
            strategy = reactive.Reactive(component.load(), copy_down=variant == "-lcd")
    else:
        raise unknown("strategy", name, strategy_names())
    strategy.modules = tuple(filter(None, (adapter, component.module)))
    return strategy


def _check_options(
    name: str, options: Mapping[str, Any], taker: Callable[..., Any], *given: str
) -> None:
    try:
        inspect.signature(taker).bind(*given, **options)
    except TypeError as error:
        raise InputError(f"Parameter options.{name}: {error}.") from None
