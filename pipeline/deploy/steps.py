"""From a plan to the steps that apply it, in the order in which they are best taken."""

import time
from collections.abc import Iterable, Mapping
from pathlib import Path

import pandas as pd

from cellcache.datasets.store import last_requests
from cellcache.errors import InputError, unknown
from cellcache.pipeline.deploy.account import OPEN, Status, Step
from cellcache.pipeline.deploy.caches import CacheServer
from cellcache.pipeline.deploy.urls import AllowedUrls, UnfitItem
from cellcache.pipeline.params import PathName
from cellcache.pipeline.runs.plan_file import plan_path, read_plan, run_around, tiers_of
from cellcache.pipeline.runs.rule_terms import RuleTerms
from cellcache.placement.admission import Admission
from cellcache.progress import log

_TUNNELLED = "clients tunnel https past Squid's cache; if yours decrypts, add `decrypts: true`"
_CODED = "a coded fraction, and an HTTP cache holds whole items only; deploy an uncoded strategy"


class Plan:
    """A plan, with what the run around it (if there is one) knows of tiers and demand."""

    def __init__(self, plan: PathName) -> None:
        path = plan_path(Path(plan))
        self._rows = read_plan(path)
        self._forecast = path.with_name("forecast.parquet")
        self.tiers = tiers_of(self._rows, path)
        self.terms = RuleTerms.beside(path)
        if self.terms.quick_look:
            raise InputError(f"{plan} is a quick look, which has no plan. Run the whole log.")
        self.run = run = run_around(path)
        stored = run.plan_time() if run else None
        self.is_dated = stored is not None
        self.made_at = _earliest_time(path, self.terms) if stored is None else stored
        if self.terms.ignore_query:
            log.warning(
                "The items lack the tokens of their URLs (reading.ignore_query), and cellcache "
                "cannot sign a URL. A fetch helps only if the origin answers it without a token, "
                "and the cache leaves tokens out of its key. The rules bar no request that still "
                "has a query: Varnish can strip it in vcl_recv, but Squid and nginx will store "
                "such answers as if there were no rules."
            )

    def has_rows_for(self, cache: str) -> bool:
        return bool((self._rows["cache"] == cache).any())

    def warn_of_unknown(self, names: Iterable[str], file: PathName) -> list[str]:
        """Returns those of `names` that are no caches of the plan."""
        strangers = [name for name in names if self.tiers and name not in self.tiers]
        for name in strangers:
            log.warning("%s: %s", file, unknown("cache", name, self.tiers))
        return strangers

    def needs_rules(self, cache: str) -> bool:
        """Whether the plan counts on a list in `cache`."""
        actions = self._rows["action"][self._rows["cache"] == cache]
        if self.terms.unlisted.get(cache, Admission()).everything:
            return False
        return bool(
            (actions != "evict").any() if self.terms.steered else (actions == "admit").any()
        )

    def stage_of(self, step: Step) -> tuple[bool, bool, bool]:
        """Upper tiers first, so that lower ones fill from them; purges first, to make room.

        As in `steered`'s replay, what is kept is asked for before the fills, which so spare it.
        """
        is_last = self.terms.steered and step.action == "fill"
        return self.tiers[step.cache] != "macro", not step.evicts, is_last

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
        try:
            forecast = pd.read_parquet(self._forecast, columns=["item", "expected_requests"])
        except (OSError, ValueError):
            raise InputError(f"{self._forecast} is damaged. Restore it, or remove it.") from None
        return self._rows["item"].map(forecast.groupby("item")["expected_requests"].sum()).fillna(0)


def _earliest_time(path: Path, terms: RuleTerms) -> float:
    """A plan without a date is taken to be as old as its log, or as new if it has none."""
    if terms.log_end is not None:
        return terms.log_end
    if (run := run_around(path)) and run.trace.is_dir():
        return float(last_requests(run.trace, 1, ["time"])["time"][0].as_py())
    return time.time()


def _step(
    allowed: AllowedUrls, cache: str, item: str, action: str, size: int, fraction: float
) -> Step:
    step = Step(cache, item, action, size)
    try:
        if 0 < fraction < 1:
            raise UnfitItem(_CODED)
        step.url = allowed.url_of(item)
        if action == "admit":
            step.status = Status.LISTED
    except UnfitItem as fault:
        step.status, step.reason = Status.SKIPPED, str(fault)
    return step


def fit_to_caches(steps: list[Step], caches: Mapping[str, CacheServer]) -> None:
    """Settle the steps that these caches cannot take."""
    open_steps = [step for step in steps if step.status in OPEN]
    addressed = [step for step in open_steps if step.cache in caches]
    wanted = {(caches[step.cache].address, step.url) for step in addressed if not step.evicts}
    for step in open_steps:
        cache = caches.get(step.cache)
        if cache is None:
            step.status, step.reason = Status.SKIPPED, "its cache has no address"
        elif cache.is_forward and not cache.decrypts and step.url and step.url.scheme == "https":
            step.status, step.reason = Status.SKIPPED, _TUNNELLED
        elif step.evicts and not cache.takes_purges:
            step.status, step.reason = Status.NOT_PURGED, "the cache's entry lacks `purge: true`"
        elif step.evicts and (cache.address, step.url) in wanted:
            step.status, step.reason = Status.NOT_PURGED, "another row holds it at that address"
