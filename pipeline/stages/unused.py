"""Finds the parameters that were changed, but cannot affect the strategies that are run."""

from collections.abc import Callable, Iterator, Sequence
from fnmatch import fnmatchcase
from typing import Any

from cellcache.pipeline.params import Params, flattened
from cellcache.pipeline.stages.table import STAGES, RunPlan
from cellcache.progress import log

_PLANNER = ("proactive", "prefetching", "steered", "oracle")
_DEVICES = ("d2d", "cross-tier")
_PRICED = (*_PLANNER, "hierarchical", "mds-*", "comp", *_DEVICES)
_PREFERENCE = ("preference", "recent-preference")
_LEARNED = ("learned", "boosted")

# A key, a section or a list's entry, and the only built-in components that read it. What is not
# listed here counts as read by every task of a stage that has it among its `params`.
READERS: dict[str, dict[str, tuple[str, ...]]] = {
    "strategy": {
        "objective": _PLANNER,
        "fill": _PRICED,
        "fill.cache_price": _PLANNER,
        "fill.budget": _PLANNER,
        "stock.purge": ("steered",),
        "prefetch": ("prefetching",),
        "coded": ("mds-*",),
        "probabilistic": ("probabilistic",),
        "comp": ("comp", *_DEVICES),
        "d2d": _DEVICES,
    },
    "forecaster": {
        "forecast.similar_search": _PREFERENCE,
        "forecast.scored_users": _PREFERENCE,
        "forecast.active_users": _LEARNED,
        "forecast.stride": _LEARNED,
        "forecast.preference_gain": _LEARNED,
        "forecast.model": _LEARNED,
        "forecast.retrain_growth": (*_PREFERENCE, *_LEARNED),
        "forecast.without": _LEARNED,
        "forecast.without=ratings": (*_PREFERENCE, *_LEARNED),
        "forecast.without=genres": (*_PREFERENCE, *_LEARNED),
    },
}


def warn_of_unused(run_plans: Sequence[RunPlan]) -> None:
    """In a sweep, a parameter is unused only if it is so at every point that changes it."""
    reasons: dict[str, str] = {}
    used = set()
    defaults = flattened(Params().model_dump(mode="json"))
    for run_plan in run_plans:
        for key in _changed(run_plan.params, defaults):
            if reason := _why_unused(key, run_plan):
                reasons.setdefault(key, reason)
            else:
                used.add(key)
    for key, reason in reasons.items():
        if key not in used:
            log.warning("The parameter %s cannot affect these strategies: %s.", key, reason)


def _changed(params: Params, defaults: dict[str, Any]) -> Iterator[str]:
    for key, value in flattened(params.model_dump(mode="json")).items():
        if key == "forecast.without":
            yield from (f"{key}={signal}" for signal in value)
        elif key not in defaults or value != defaults[key]:
            yield key


def _why_unused(key: str, run_plan: RunPlan) -> str | None:
    for check in _CHECKS:
        if reason := check(key, run_plan):
            return reason
    return None


def _stage_is_not_run(key: str, run_plan: RunPlan) -> str | None:
    stages = [name for name, x in STAGES.items() if any(_is_in(key, each) for each in x.params)]
    if stages and not any(task.stage in stages for task in run_plan.tasks()):
        return f"none of them needs the stage {stages[0]}"
    return None


def _reader_is_not_run(key: str, run_plan: RunPlan) -> str | None:
    for kind, readers in READERS.items():
        listed = [each for each in readers if _is_in(key, each)]
        if not listed:
            continue
        patterns = readers[max(listed, key=len)]
        for task in run_plan.tasks():
            name = task.name.partition(":")[0]
            is_reader = any(fnmatchcase(name, pattern) for pattern in patterns)
            # Nobody knows what a plugin reads.
            if STAGES[task.stage].per == kind and (is_reader or task.used_plugins()):
                return None
        return f"it is read only by the {kind} {' or '.join(patterns)}"
    return None


def _name_is_not_run(key: str, run_plan: RunPlan) -> str | None:
    names = {task.name.partition(":")[0] for task in run_plan.tasks()}
    names |= {each.name for task in run_plan.tasks() for each in task.used_plugins()}
    section, _, rest = key.partition(".")
    name = rest.partition(".")[0]
    if section == "options" and name and name not in names:
        return f"{name} is not among them"
    if key == "deploy" and run_plan.params.deploy not in run_plan.params.strategies:
        return f"{run_plan.params.deploy} is not among them"
    return None


def _cells_are_made_otherwise(key: str, run_plan: RunPlan) -> str | None:
    network = run_plan.params.network
    if _is_in(key, "network.tiers") and network.assign != "tiers":
        return "it is read only with network.assign=tiers"
    if key == "network.cells" and network.users_per_cell:
        return "the number of cells follows from network.users_per_cell"
    return None


def _is_in(key: str, section: str) -> bool:
    return key == section or key.startswith((f"{section}.", f"{section}="))


_CHECKS: tuple[Callable[[str, RunPlan], str | None], ...] = (
    _reader_is_not_run,
    _stage_is_not_run,
    _name_is_not_run,
    _cells_are_made_otherwise,
)
