"""What the replay of one strategy leaves behind."""

import json
from collections.abc import Callable
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any, Self, TypeVar

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from cellcache.arrays import Floats
from cellcache.columns import partitions
from cellcache.datasets.trace import Trace
from cellcache.errors import InputError
from cellcache.evaluation.replay.changes import Changes
from cellcache.placement.contents import Contents, Listing
from cellcache.records import Record

FORMAT_VERSION = 1

_Columns = TypeVar("_Columns", Changes, Contents)


@dataclass(frozen=True)
class Outcome:
    record: Record
    """Metrics of the test phase, and the choices that were tuned on the validation phase."""
    tables: dict[str, pd.DataFrame]
    """`slots`, `cells`, `tiers`, `links`, `misses` and `rates`: see the module `tables`."""
    changes: Changes | None = None
    held: Contents | None = None
    """What the caches hold when the log ends."""
    next: Contents | None = None
    """What they should hold in the slot after it."""
    delays: Floats | None = None
    """Seconds, per request of the test phase. They are not saved."""

    def save(self, folder: Path, trace: Trace) -> None:
        """Write into `folder`. `plan.parquet` has the log's own names; other files have codes."""
        folder.mkdir(parents=True, exist_ok=True)
        self.record.save(folder / "record.json")
        for name, table in self.tables.items():
            table.to_parquet(folder / f"{name}.parquet", index=False)
        parts = {"changes": self.changes, "held": self.held, "next": self.next}
        for name, part in parts.items():
            (folder / f"{name}.parquet").unlink(missing_ok=True)
            if part is not None:
                _write(folder / f"{name}.parquet", part, lambda rows: pa.table(vars(rows)))
        (folder / "plan.parquet").unlink(missing_ok=True)
        if self.changes is not None:
            _write(folder / "plan.parquet", self.changes, lambda rows: _named(rows, trace))
        manifest = {"format": FORMAT_VERSION, "tables": list(self.tables)}
        (folder / "outcome.json").write_text(json.dumps(manifest) + "\n", encoding="utf-8")

    @classmethod
    def load(cls, folder: Path, *, with_changes: bool = True) -> Self:
        """`with_changes=False` leaves out the one part that grows with the log."""
        path = folder / "outcome.json"
        if not path.is_file():
            raise InputError(f"{folder} holds no replay. Run its strategy first.")
        manifest = json.loads(path.read_text(encoding="utf-8"))
        if manifest["format"] > FORMAT_VERSION:
            raise InputError(f"{folder} was written by a newer cellcache. Upgrade to read it.")
        return cls(
            Record.load(folder / "record.json"),
            {name: pd.read_parquet(folder / f"{name}.parquet") for name in manifest["tables"]},
            _read(Changes, folder / "changes.parquet") if with_changes else None,
            _read_contents(folder / "held.parquet"),
            _read_contents(folder / "next.parquet"),
        )


def _write(path: Path, whole: Any, table_of: Callable[[Any], pa.Table]) -> None:
    with pq.ParquetWriter(path, table_of(whole.part(slice(0))).schema) as writer:
        for rows in partitions(0, len(whole.item)):
            writer.write_table(table_of(whole.part(rows)))


def _named(changes: Changes, trace: Trace) -> pa.Table:
    return pa.table(
        {
            "before": changes.before.astype(np.int64),
            "cache": pa.array(trace.stations).take(changes.station),
            "item": trace.catalog.ids.take(changes.item),
            "fraction": changes.fraction.astype(np.float64),
        }
    )


def _read_contents(path: Path) -> Contents | None:
    has_actions = path.exists() and "action" in pq.read_schema(path).names
    return _read(Listing if has_actions else Contents, path)


def _read(kind: type[_Columns], path: Path) -> _Columns | None:
    if not path.exists():
        return None
    table = pq.read_table(path)
    return kind(*(np.array(table[column.name]) for column in fields(kind)))
