"""From a plan to the steps that apply it, in the order in which they are best taken."""

from collections.abc import Mapping
from pathlib import Path

import pandas as pd

from cellcache.pipeline.deploy.account import Status, Step
from cellcache.pipeline.deploy.caches import CacheServer
from cellcache.pipeline.deploy.urls import AllowedUrls, UnfitItem
from cellcache.pipeline.runs.plan_file import read_plan, tiers_of

_CODED = "a coded fraction, and an HTTP cache holds whole items only; deploy an uncoded strategy"


class Plan:
    """A plan, with what the run around it (if there is one) knows of tiers and demand."""

    def __init__(self, path: Path) -> None:
        self._rows = read_plan(path)
        self._forecast = path.with_name("forecast.parquet")
        self.tiers = tiers_of(self._rows, path)

    def stage_of(self, step: Step) -> tuple[bool, bool]:
        """Upper tiers first, so that lower ones fill from them; purges first, to make room."""
        return self.tiers[step.cache] != "macro", not step.evicts

    def steps(self, allowed: AllowedUrls) -> list[Step]:
        """Within a stage the caches take turns, each with its most wanted item first."""
        rows = self._rows.assign(demand=self._demand())
        rows = rows.sort_values("demand", ascending=False, kind="stable")
        rows["turn"] = rows.groupby(["cache", rows["action"] == "evict"]).cumcount()
        rows = rows.sort_values("turn", kind="stable")
        columns = (rows[name].tolist() for name in ("cache", "item", "action", "size", "fraction"))
        steps = [_step(allowed, *row) for row in zip(*columns, strict=True)]
        return sorted(steps, key=self.stage_of)

    def _demand(self) -> pd.Series:
        if not self._forecast.is_file():
            return pd.Series(0.0, self._rows.index)
        forecast = pd.read_parquet(self._forecast, columns=["item", "expected_requests"])
        return self._rows["item"].map(forecast.groupby("item")["expected_requests"].sum()).fillna(0)


def _step(
    allowed: AllowedUrls, cache: str, item: str, action: str, size: int, fraction: float
) -> Step:
    step = Step(cache, item, action, size)
    try:
        if 0 < fraction < 1:
            raise UnfitItem(_CODED)
        step.url = allowed.url_of(item)
    except UnfitItem as fault:
        step.status, step.reason = Status.SKIPPED, str(fault)
    return step


def fit_to_caches(steps: list[Step], caches: Mapping[str, CacheServer]) -> None:
    """Settle the steps that these caches cannot take."""
    open_steps = [step for step in steps if step.status == Status.PENDING]
    addressed = [step for step in open_steps if step.cache in caches]
    wanted = {(caches[step.cache].address, step.url) for step in addressed if not step.evicts}
    for step in open_steps:
        cache = caches.get(step.cache)
        if cache is None:
            step.status, step.reason = Status.SKIPPED, "its cache has no address"
        elif step.evicts and not cache.takes_purges:
            step.status, step.reason = Status.NOT_PURGED, "the cache's entry lacks `purge: true`"
        elif step.evicts and (cache.address, step.url) in wanted:
            step.status, step.reason = Status.NOT_PURGED, "another row holds it at that address"
