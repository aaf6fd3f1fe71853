"""What the parts of the report read from a run."""

from dataclasses import dataclass, field
from typing import Any, Self

import pandas as pd

from cellcache.evaluation.metrics.comparison import compare
from cellcache.evaluation.metrics.outcome import Outcome
from cellcache.evaluation.settings import DelaySettings
from cellcache.intervals import Difference
from cellcache.pipeline.runs.folder import Manifest, RunFolder, read_json
from cellcache.records import Record
from cellcache.units import parse_seconds

REACTIVE_KINDS = ("reactive", "pooled")
_HIGHER_IS_BETTER = ("hit_ratio",)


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
        sign = -1 if by in _HIGHER_IS_BETTER else 1
        names = [name for name in self.metrics if self.kind(name) in kinds]
        return sorted(names, key=lambda name: (sign * self.metrics[name][by], name))

    def best(self, *kinds: str, by: str = "hit_ratio") -> str | None:
        return next(iter(self.ranked(*kinds, by=by)), None)

    def kind(self, name: str) -> str:
        return self.manifest.kinds[name]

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
    def opponent(self) -> str | None:
        return self.best(*REACTIVE_KINDS)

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
