"""Where each thing lies in a run's folder, and how to read it."""

import json
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from cellcache.arrays import Ints
from cellcache.errors import InputError
from cellcache.evaluation.outcome import Outcome
from cellcache.pipeline.publishing import SEAL
from cellcache.records import Record

ALWAYS_WRITTEN = {
    *(SEAL, "metrics.json", "network.json", "report.html", "next/plan.csv"),
    *("trace/requests.parquet", "trace/catalog.parquet"),
}


@dataclass(frozen=True)
class RunFolder:
    path: Path

    @property
    def trace(self) -> Path:
        return self.path / "trace"

    @property
    def network(self) -> Path:
        return self.path / "network.json"

    @property
    def metrics(self) -> Path:
        return self.path / "metrics.json"

    @property
    def plans(self) -> Path:
        return self.path / "plans"

    @property
    def model(self) -> Path:
        """The champion."""
        return self.path / "model"

    @property
    def earlier_models(self) -> Path:
        """A folder per former champion, named by its version."""
        return self.path / "earlier-models"

    def stage_record(self, stage: str) -> Path:
        """For `ingest`, `train` or `forecast@NAME`."""
        return self.path / "details" / "stages" / f"{stage}.json"

    def stage_records(self) -> dict[str, Record]:
        paths = sorted(self.stage_record("").parent.glob("*.json"))
        return {path.stem: Record.load(path) for path in paths}

    def update_record(self, version: int) -> Path:
        return self.path / "details" / "updates" / f"{version}.json"

    def save_outcome(self, strategy: str, outcome: Outcome) -> None:
        folder = self.path / "details" / "strategies" / strategy
        folder.mkdir(parents=True)
        outcome.record.save(folder / "record.json")
        for name, table in outcome.tables.items():
            table.to_parquet(folder / f"{name}.parquet", index=False)

    def outcome(self, strategy: str) -> Outcome:
        """A strategy's figures, choices and tables."""
        folder = self.path / "details" / "strategies" / strategy
        tables = {path.stem: pd.read_parquet(path) for path in sorted(folder.glob("*.parquet"))}
        return Outcome(Record.load(folder / "record.json"), tables)

    def capacity(self) -> Ints:
        caches = read_json(self.network)["caches"]
        return np.array([cache["capacity"] for cache in caches], np.int64)


def read_json(path: Path) -> Any:
    try:
        return json.loads(path.read_bytes())
    except (FileNotFoundError, ValueError) as error:
        raise InputError(f"{path} is missing or damaged ({error}). Restore it.") from None


def write_json(path: Path, value: Any) -> None:
    path.write_text(json.dumps(value, indent=1, allow_nan=False) + "\n", encoding="utf-8")
