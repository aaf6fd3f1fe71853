"""A run's folder: where each thing lies, and the manifest that says what has happened to it."""

import hashlib
import json
import time
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

import numpy as np
import pandas as pd
from pydantic import BaseModel, ValidationError

from cellcache.arrays import Ints
from cellcache.errors import InputError
from cellcache.evaluation.metrics.outcome import Outcome
from cellcache.pipeline.runs.integrity import check_files, checksum, damaged_file
from cellcache.pipeline.runs.publishing import LISTING, MANIFEST, is_half_published
from cellcache.records import Record
from cellcache.units import parse_share

ALWAYS_WRITTEN = {
    *(MANIFEST, "metrics.json", "network.json", "report.html", "next/plan.csv"),
    *("trace/requests.parquet", "trace/catalog.parquet"),
}

FORMAT_VERSION = 3
PLAN_TIME = ".plan-time"
"""When the plan was made. It has a file of its own, since all others follow from the input."""
EDITABLE_PLAN = "next/plan.csv"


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
    def state(self) -> Path:
        """The champion's counts, if the log is long."""
        return self.path / "state"

    @property
    def outlook(self) -> Path:
        return self.path / "next" / "outlook.npz"

    @property
    def earlier_models(self) -> Path:
        """A folder per former champion, named by its version."""
        return self.path / "earlier-models"

    @property
    def check(self) -> Path:
        """The replay against the logged hits. Only a log that records hits has it."""
        return self.path / "details" / "check.json"

    def stage_record(self, stage: str) -> Path:
        """For `ingest`, `train` or `forecast@NAME`."""
        return self.path / "details" / "stages" / f"{stage}.json"

    def stage_records(self) -> dict[str, Record]:
        paths = sorted(self.stage_record("").parent.glob("*.json"))
        return {path.stem: Record.load(path) for path in paths}

    def update_record(self, version: int) -> Path:
        return self.path / "details" / "updates" / f"{version}.json"

    def served_lines(self, version: int) -> Path:
        """The keys of the log lines that `serve` had seen for that update."""
        return self.update_record(version).with_suffix(".npy")

    def save_outcome(self, strategy: str, outcome: Outcome) -> None:
        folder = self.path / "details" / "strategies" / strategy
        folder.mkdir(parents=True)
        outcome.record.save(folder / "record.json")
        for name, table in outcome.tables.items():
            table.to_parquet(folder / f"{name}.parquet", index=False)

    def outcome(self, strategy: str) -> Outcome:
        """A strategy's metrics, choices and tables."""
        folder = self.path / "details" / "strategies" / strategy
        tables = {path.stem: pd.read_parquet(path) for path in sorted(folder.glob("*.parquet"))}
        return Outcome(Record.load(folder / "record.json"), tables)

    def capacity(self) -> Ints:
        caches = read_json(self.network)["caches"]
        return np.array([cache["capacity"] for cache in caches], np.int64)

    def plan_time(self) -> float | None:
        """In Unix seconds. Earlier releases did not store it."""
        if not (self.path / PLAN_TIME).is_file():
            return None
        try:
            return float(read_json(self.path / PLAN_TIME)["made_at"])
        except (ValueError, LookupError, TypeError):
            raise damaged_file(self.path, PLAN_TIME, "is damaged") from None


def read_json(path: Path) -> Any:
    try:
        return json.loads(path.read_bytes())
    except (FileNotFoundError, ValueError) as error:
        raise InputError(f"{path} is missing or damaged ({error}). Restore it.") from None


def write_json(path: Path, value: Any) -> None:
    path.write_text(json.dumps(value, indent=1, allow_nan=False) + "\n", encoding="utf-8")


class Event(BaseModel):
    """The run itself, or a later step. Its place in the history, from 1, is its version."""

    kind: Literal["run", "update", "rollback", "repair"]
    requests: int
    """The requests taken in so far, expired ones too."""
    champion: int
    """The version whose model serves afterwards."""
    sources: list[str] = []
    """Content hashes of the files that an update took in, or the mark of a journal of `serve`."""

    @property
    def is_served(self) -> bool:
        return any(source.startswith("serve ") for source in self.sources)


class Manifest(BaseModel):
    format_version: int = FORMAT_VERSION
    written_by: str
    """The version of cellcache that made the run."""
    origin: str
    """A hash of the parameters, and of the files as the run first wrote them."""
    params: dict[str, Any]
    kinds: dict[str, str]
    """Each strategy's kind: planned, reactive, pooled or bound."""
    deploy: str | None
    forecaster: str | None
    """The deployed strategy's forecaster, whose state is in `model/`."""
    forecasters: dict[str, str | None] = {}
    """Each strategy's. Earlier releases did not store them."""
    history: list[Event]
    files: list[str] = []
    checksums: dict[str, str] = {}
    """By file. Earlier releases did not store them."""

    @property
    def version(self) -> int:
        return len(self.history)

    @property
    def champion(self) -> int:
        return self.history[-1].champion

    @property
    def item_share(self) -> float:
        """Under 1 in a quick look."""
        return parse_share(self.params.get("quick_look", "100%"))

    def state(self, version: int | None = None) -> str:
        """A name for the folder as of `version` that is the same wherever it is copied."""
        events = [(e.kind, e.requests, e.champion, e.sources) for e in self.history[:version]]
        return hashlib.sha256(json.dumps([self.origin, events]).encode()).hexdigest()[:20]

    def write(self, folder: Path) -> None:
        """Date the folder's plan, list its files and write the manifest beside them."""
        write_json(folder / PLAN_TIME, {"made_at": time.time()})
        self.format_version = FORMAT_VERSION
        self.files = [path.relative_to(folder).as_posix() for path in files_in(folder)]
        self.checksums = {
            name: checksum(folder / name)
            for name in self.files
            if name not in (PLAN_TIME, EDITABLE_PLAN)
        }
        (folder / MANIFEST).write_text(self.model_dump_json(indent=1) + "\n", encoding="utf-8")


def read_manifest(folder: Path, needed: tuple[str, ...] = ("",)) -> Manifest:
    """It also checks the run's files: all, or those whose names begin with one of `needed`."""
    manifest = _parse_manifest(folder)
    names = [name for name in (*manifest.files, LISTING) if name.startswith(needed)]
    check_files(folder, names, manifest.checksums)
    return manifest


def _parse_manifest(folder: Path) -> Manifest:
    path = folder / MANIFEST
    if not path.is_file():
        remedy = (
            "A command was stopped while it wrote there; run that command again."
            if is_half_published(folder)
            else f"Restore that file, or make a run with `cellcache run --out {folder}`."
        )
        raise InputError(f"{folder} holds no run: it has no {MANIFEST}. {remedy}")
    try:
        stored = json.loads(path.read_bytes())
        if stored["format_version"] > FORMAT_VERSION:
            raise InputError(
                f"{folder} has format version {stored['format_version']}, and this cellcache "
                f"reads up to {FORMAT_VERSION}. Upgrade cellcache."
            )
        return Manifest.model_validate(stored)
    except (json.JSONDecodeError, UnicodeError, ValidationError, LookupError, TypeError):
        raise damaged_file(folder, MANIFEST, "is damaged, or is not cellcache's") from None


def files_in(folder: Path) -> list[Path]:
    return sorted(path for path in folder.rglob("*") if path.is_file())


def folder_digest(folder: Path, salt: str = "") -> str:
    """A hash of the names and contents of every file below `folder`."""
    digest = hashlib.sha256(salt.encode())
    for path in files_in(folder):
        with path.open("rb") as stream:
            content = hashlib.file_digest(stream, "sha256").digest()
        digest.update(path.relative_to(folder).as_posix().encode() + b"\0" + content)
    return digest.hexdigest()
