"""The requests that `serve` has followed and the run lacks, with the place in each log after them.

A part and its places are written in one step, so after a kill no request is lost or read twice.
"""

import base64
import json
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import BinaryIO, Self

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from pydantic import BaseModel

from cellcache.arrays import Bools, Ints
from cellcache.datasets.labels import Labels
from cellcache.datasets.readers.rows import Rows
from cellcache.errors import InputError
from cellcache.pipeline.deploy.files import replace_file, replacing
from cellcache.pipeline.runs.folder import Manifest
from cellcache.pipeline.runs.integrity import damaged_file
from cellcache.pipeline.runs.publishing import STATE_POINTER
from cellcache.pipeline.serve.following import Place

FORMAT_VERSION = 1
_TEXTS = ("user", "item", "content_type")
_NUMBERS = ("time", "rating", "size", "hit", "part", "range_start", "result", "lifetime")


class Checkpoint(BaseModel):
    format_version: int = FORMAT_VERSION
    name: str
    """Of this journal, as the run's history gives it."""
    part: int = 0
    places: dict[str, list[Place]] = {}
    older_than_run: dict[str, int] = {}
    """By log, the bytes still to read that it had at the first start."""
    awaited: list[tuple[str, str, float]] = []
    """Our own fetches that no log has shown yet: address, item and time."""
    fetches: int = 0
    """How many fetches had been made."""
    signed_logs: list[str] = []
    """Those that show the user agent."""
    undecided: dict[str, str] = {}
    """By log, the requests after a jump in time that later lines have yet to bear out."""
    url_template: str | None = None

    @property
    def mark(self) -> str:
        return f"serve {self.name} {self.part}"

    def folded_into(self, manifest: Manifest) -> int:
        """The last part that the run has."""
        marks = (source.split() for event in manifest.history for source in event.sources)
        return max((int(x[2]) for x in marks if x[:2] == ["serve", self.name]), default=0)


@dataclass(frozen=True)
class Served:
    """Requests in order, with their logged times and the run's ids for users and items."""

    rows: Rows
    station: Ints
    promised: Bools
    """Whether the strategy had the item in the cache that was asked."""

    def __len__(self) -> int:
        return len(self.rows)

    @classmethod
    def joined(cls, parts: Sequence[Self]) -> Self:
        if not (parts := [part for part in parts if len(part)]):
            return cls(Rows.none(), np.empty(0, np.int32), np.empty(0, bool))
        columns = ([getattr(part, name) for part in parts] for name in ("station", "promised"))
        return cls(Rows.concatenate([part.rows for part in parts]), *map(np.concatenate, columns))

    def table(self) -> pa.Table:
        columns = {name: x for name in _NUMBERS if (x := getattr(self.rows, name)) is not None}
        for name in _TEXTS:
            if (labels := getattr(self.rows, name)) is not None:
                columns[name] = labels.names.take(labels.codes)
        return pa.table(columns | {"station": self.station, "promised": self.promised})

    @classmethod
    def of(cls, table: pa.Table) -> Self:
        columns = {
            name: Labels.encode(table[name]) if name in _TEXTS else np.array(table[name])
            for name in table.column_names
        }
        station, promised = np.asarray(columns.pop("station")), np.asarray(columns.pop("promised"))
        return cls(Rows(**columns), station, promised)  # type: ignore[arg-type]


class Journal:
    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.fetches = folder / "fetches"

    def _parts(self) -> list[Path]:
        return sorted(self.folder.glob("[0-9]*.parquet"))

    def latest(self) -> Checkpoint | None:
        if not (parts := self._parts()):
            return None
        with reading_state(parts[-1]) as file:
            found = Checkpoint.model_validate_json(pq.read_schema(file).metadata[b"checkpoint"])
        if found.format_version > FORMAT_VERSION:
            raise InputError(f"{self.folder} was written by a newer cellcache. Upgrade to use it.")
        return found

    def write(self, served: Served, checkpoint: Checkpoint, line_keys: Ints) -> None:
        """`line_keys` are of all lines since the last part, those of our own fetches too."""
        notes = {
            "checkpoint": checkpoint.model_dump_json(),
            "line_keys": base64.b64encode(line_keys.astype("<i8").tobytes()),
        }
        with replacing(self.folder / f"{checkpoint.part:012}.parquet") as file:
            pq.write_table(served.table().replace_schema_metadata(notes), file)

    def read(self, after: int, up_to: int) -> Served:
        parts = []
        for path in self._between(after, up_to):
            with reading_state(path) as file:
                parts.append(Served.of(pq.ParquetFile(file).read()))
        return Served.joined(parts)

    def line_keys(self, after: int, up_to: int) -> Ints:
        keys = bytearray()
        for path in self._between(after, up_to):
            with reading_state(path) as file:
                keys += base64.b64decode(pq.read_schema(file).metadata.get(b"line_keys", b""))
        return np.frombuffer(keys, "<i8")

    def _between(self, after: int, up_to: int) -> list[Path]:
        return [path for path in self._parts() if after < int(path.stem) <= up_to]

    def forget(self, up_to: int) -> None:
        """The last part stays, for its places."""
        for path in self._parts()[:-1]:
            if int(path.stem) <= up_to:
                path.unlink()


@contextmanager
def reading_state(path: Path) -> Iterator[BinaryIO]:
    with path.open("rb") as file:
        try:
            yield file
        except (OSError, ValueError, KeyError, TypeError) as error:
            raise InputError(f"{path} is damaged ({error}). Restore or remove it.") from None


def default_state(run: Path) -> Path:
    return run.with_name(f"{run.name}.serve")


def journal_folder(state: Path, manifest: Manifest) -> Path:
    """Each run that has stood in the run's folder has a folder of its own within the state."""
    return state / manifest.origin[:16]


def point_to_state(run: Path, state: Path) -> None:
    """So that `update` finds a state that is not in the default place."""
    if state == default_state(run):
        (run / STATE_POINTER).unlink(missing_ok=True)
    else:
        pointer = json.dumps({"run": str(run), "state": str(state)})
        replace_file(run / STATE_POINTER, pointer.encode())


def journal_of(run: Path, manifest: Manifest) -> Journal | None:
    """That of the `serve` which follows the resolved folder `run`, or did so last."""
    state = default_state(run)
    if (run / STATE_POINTER).is_file():
        try:
            pointer = json.loads((run / STATE_POINTER).read_bytes())
            if pointer["run"] == str(run):  # A copy of the run is not being served.
                state = Path(pointer["state"])
        except (ValueError, LookupError, TypeError):
            raise damaged_file(run, STATE_POINTER, "is damaged") from None
    folder = journal_folder(state, manifest)
    return Journal(folder) if folder.is_dir() else None
