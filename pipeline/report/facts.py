"""What the parts of the report read from a run."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Self

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from cellcache.datasets.store import last_requests
from cellcache.errors import InputError
from cellcache.evaluation.metrics.comparison import compare
from cellcache.evaluation.metrics.outcome import Outcome
from cellcache.evaluation.registry import resolve_strategy
from cellcache.evaluation.settings import DelaySettings
from cellcache.intervals import Difference
from cellcache.pipeline.runs.folder import Manifest, RunFolder, read_json
from cellcache.pipeline.runs.summary import rival_names
from cellcache.records import Record
from cellcache.units import parse_seconds

REACTIVE_KINDS = ("reactive", "pooled")
COUNTERS = ("decayed", "global-counts")
"""The forecasters that only count requests."""
_HIGHER_IS_BETTER = ("hit_ratio",)
_SAMPLE_ROWS = 100_000
"""Enough of a log or a catalogue to tell its kind."""


@dataclass(frozen=True)
class Facts:
    run: RunFolder
    manifest: Manifest
    metrics: dict[str, dict[str, float]]
    outcomes: dict[str, Outcome]
    stages: dict[str, Record]
    updates: dict[int, Record]
    """By version; rollbacks have one too."""
    network: dict[str, Any]
    _differences: dict[tuple[str, str, str], Difference] = field(default_factory=dict)

    @classmethod
    def of(cls, run: RunFolder, manifest: Manifest) -> Self:
        metrics = read_json(run.metrics)
        paths = {version: run.update_record(version) for version in range(2, manifest.version + 1)}
        return cls(
            run,
            manifest,
            metrics,
            {name: run.outcome(name) for name in metrics},
            run.stage_records(),
            {version: Record.load(path) for version, path in paths.items() if path.exists()},
            read_json(run.network),
        )

    def ranked(self, *kinds: str, by: str = "hit_ratio") -> list[str]:
        """The strategies of these kinds, best first."""
        return self._in_order([name for name in self.metrics if self.kind(name) in kinds], by)

    def _in_order(self, names: list[str], by: str) -> list[str]:
        sign = -1 if by in _HIGHER_IS_BETTER else 1
        return sorted(names, key=lambda name: (sign * self.metrics[name][by], name))

    def best(self, *kinds: str, by: str = "hit_ratio") -> str | None:
        return next(iter(self.ranked(*kinds, by=by)), None)

    def kind(self, name: str) -> str:
        return self.manifest.kinds[name]

    def forecaster(self, name: str) -> str | None:
        if name in self.manifest.forecasters or self.kind(name) != "planned":
            return self.manifest.forecasters.get(name)
        try:
            return resolve_strategy(name, self.manifest.params.get("options")).forecaster
        except InputError:  # A plugin that an earlier release ran is no longer installed.
            return name.partition(":")[2] or "unknown"

    def of_scheme(self, scheme: str) -> list[str]:
        """The strategies that run `scheme`: its bare name first, and those with counts last."""
        names = [name for name in self.metrics if name.partition(":")[0] == scheme]
        return sorted(names, key=lambda name: (self.forecaster(name) in COUNTERS, name))

    def with_counts(self, name: str) -> str | None:
        """The best run of the same placement with plain counts, if `name` has a model."""
        if self.forecaster(name) in (None, *COUNTERS):
            return None
        same = self.of_scheme(name.partition(":")[0])
        counting = [other for other in same if self.forecaster(other) in COUNTERS]
        return next(iter(self._in_order(counting, "hit_ratio")), None)

    def table(self, name: str, table: str) -> pd.DataFrame:
        return self.outcomes[name].tables[table]

    def difference(self, first: str, second: str, metric: str) -> Difference:
        if (first, second, metric) not in self._differences:
            pair, seed = (self.outcomes[first], self.outcomes[second]), self.manifest.params["seed"]
            self._differences[first, second, metric] = compare(*pair, metric, seed=seed)
        return self._differences[first, second, metric]

    def other_network(self, name: str) -> str | None:
        """How the network in which a strategy ran differs from the common one."""
        text = self.outcomes[name].record.choices.get("network")
        return f"{text[0].upper()}{text[1:].removesuffix('.')}." if text else None

    def label(self, name: str) -> str:
        return f"{name} †" if self.other_network(name) else name

    @property
    def steered(self) -> str | None:
        """The strategy that steers stock caches: the deployed one, or else the first."""
        names = [name for name in self.metrics if "stock" in self.outcomes[name].tables]
        return self.manifest.deploy if self.manifest.deploy in names else next(iter(names), None)

    @property
    def subject(self) -> str | None:
        """The strategy with full control that is on trial: as deployed, or ours, or the best."""
        names = [
            name for name in self.ranked("planned") if "stock" not in self.outcomes[name].tables
        ]
        wanted = [self.manifest.deploy]
        if self.manifest.deploy == self.steered:
            wanted += [name for name in names if name.partition(":")[0] == "proactive"]
        return next((name for name in (*wanted, *names) if name in names), None)

    @property
    def has_own_delays(self) -> bool:
        """Whether the user has put a delay to the origin in place of the papers'."""
        given = self.manifest.params["network"]["delay"]["origin"]
        return parse_seconds(given) != parse_seconds(DelaySettings().origin)

    @property
    def goal(self) -> str:
        """The metric by which the run's objective is judged."""
        return "origin_bytes" if self.manifest.params["objective"] == "bytes" else "hit_ratio"

    def best_reactive(self, by: str = "hit_ratio") -> str | None:
        rivals = rival_names({name: self.kind(name) for name in self.metrics}, self.network)
        return next(iter(self._in_order(rivals, by)), None)

    @property
    def opponent(self) -> str | None:
        """The best reactive policy; or `popular` if that is better, as where nobody asks twice."""
        reactive = self.best_reactive(self.goal)
        if reactive is None or "popular" not in self.metrics or self.subject == "popular":
            return reactive
        return self._in_order([reactive, "popular"], self.goal)[0]

    @property
    def cells(self) -> list[dict[str, Any]]:
        return [cache for cache in self.network["caches"] if cache["tier"] == "small"]

    @property
    def is_one_cache(self) -> bool:
        return sum(cache["capacity"] > 0 for cache in self.network["caches"]) == 1

    @cached_property
    def check(self) -> Record | None:
        return Record.load(self.run.check) if self.run.check.exists() else None

    @cached_property
    def first_items(self) -> pa.RecordBatch:
        """`item`, `size` and `genres`, from the start of the catalogue."""
        with pq.ParquetFile(self.run.trace / "catalog.parquet") as file:
            return next(file.iter_batches(_SAMPLE_ROWS, columns=["item", "size", "genres"]))

    @property
    def is_web_log(self) -> bool:
        """Whether most items are URLs or their paths."""
        is_url = pc.match_substring_regex(self.first_items["item"], "^(/|[A-Za-z]+://)")
        return bool(pc.mean(is_url).as_py() > 0.5)

    @property
    def has_genres(self) -> bool:
        return bool(pc.any(pc.not_equal(self.first_items["genres"], "")).as_py())

    @cached_property
    def has_ratings(self) -> bool:
        if "train" in self.stages:
            return bool(self.stages["train"].choices["ratings"] == "explicit")
        ratings = last_requests(self.run.trace, _SAMPLE_ROWS, ["rating"])["rating"]
        return bool(ratings.null_count < len(ratings))

    @property
    def featured(self) -> list[str]:
        """The few strategies that plots over time have room for. The first leads the report."""
        others = [name for name in self.ranked("planned") if name != self.subject]
        wanted = [
            self.manifest.deploy,
            self.subject,
            self.steered,
            self.opponent,
            self.best("reactive"),
        ]
        wanted += [*others[:1], "lru", *self.ranked("planned", *REACTIVE_KINDS, "bound")]
        return list(dict.fromkeys(name for name in wanted if name and name in self.metrics))[:4]

    @property
    def log(self) -> Record:
        """The record of the trace as it now stands."""
        grown = [record for record in self.updates.values() if "requests" in record.metrics]
        return [self.stages["ingest"], *grown][-1]
