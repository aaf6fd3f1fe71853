"""A trace as a folder of plain files.

`requests.parquet` and `catalog.parquet` are for people. `codes.parquet` repeats the requests'
ids as numbers, so that loading hashes no text.
"""

import json
from collections.abc import Mapping
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from cellcache.datasets.genres import genre_matrix, genre_texts
from cellcache.datasets.labels import TEXT, Labels, texts, whole
from cellcache.datasets.trace import Catalog, Phase, Setup, Slots, Trace
from cellcache.errors import InputError

FORMAT_VERSION = 1
_GROUP_ROWS = 1 << 17
# Without Arrow's schema, pandas sees plain strings. Dictionaries of ids would only cost time.
_WRITING = {
    "store_schema": False,
    "write_statistics": ["time"],
    "use_dictionary": ["cell", "phase", "slot", "station", "rating", "genres"],
}
_CODES = ("user", "item", "station", "phase")
_SETUP_TABLES = ("mapping", "listing")


def save_trace(trace: Trace, folder: Path) -> None:
    """Write `trace` into `folder`. The JSON file comes last: without it the rest does not load."""
    folder.mkdir(parents=True, exist_ok=True)
    (folder / "trace.json").unlink(missing_ok=True)
    _write_requests(trace, folder / "requests.parquet")
    setup = dict(vars(trace.setup))
    late = {"row": trace.late_rows, "time": trace.late_times}
    tables = {
        "catalog": _catalog_table(trace.catalog),
        "codes": pa.table({name: getattr(trace, name) for name in _CODES}),
        "users": pa.table({"user": trace.user_ids}),
        "late": pa.table(late) if len(trace.late_rows) else None,
    } | {name: setup.pop(name) for name in _SETUP_TABLES}
    for name, table in tables.items():
        (folder / f"{name}.parquet").unlink(missing_ok=True)
        if table is not None:
            pq.write_table(table, folder / f"{name}.parquet", **_WRITING)
    description = {
        "format_version": FORMAT_VERSION,
        "requests": len(trace),
        "tables": [name for name, table in tables.items() if table is not None],
        "stations": trace.stations,
        "parents": trace.parents,
        "genres": trace.catalog.genre_names,
        "slots": asdict(trace.slots),
        "setup": setup,
    }
    (folder / "trace.json").write_text(json.dumps(description, indent=1) + "\n", encoding="utf-8")


def load_trace(folder: Path) -> Trace:
    """The trace that `save_trace` wrote into `folder`, such as a run's `trace/`."""
    try:
        description = json.loads((folder / "trace.json").read_text(encoding="utf-8"))
        if description["format_version"] <= FORMAT_VERSION:
            return _read_trace(folder, description)
    except (OSError, ValueError, KeyError, TypeError) as fault:
        raise InputError(f"{folder} holds no whole trace ({fault}); ingest it again") from fault
    finally:
        pa.default_memory_pool().release_unused()  # Arrow would keep what it used for reading.
    raise InputError(f"{folder} was written by a newer cellcache; upgrade to open it")


def _write_requests(trace: Trace, path: Path) -> None:
    stations, phases = texts(trace.stations), texts([phase.name.lower() for phase in Phase])

    def group(start: int) -> pa.Table:
        rows = slice(start, start + _GROUP_ROWS)
        columns = {
            "time": trace.time[rows],
            "user": trace.user_ids.take(trace.user[rows]),
            "item": trace.catalog.ids.take(trace.item[rows]),
            "rating": pa.array(trace.rating[rows], mask=np.isnan(trace.rating[rows])),
            "cell": stations.take(trace.station[rows]),
            "slot": trace.slot[rows],
            "phase": phases.take(trace.phase[rows]),
        }
        if trace.part is not None:
            columns["range_bytes"] = pa.array(trace.part[rows], mask=trace.part[rows] < 0)
        return pa.table(columns)

    with pq.ParquetWriter(path, group(len(trace)).schema, **_WRITING) as writer:
        for start in range(0, len(trace), _GROUP_ROWS):
            writer.write_table(group(start))


def _catalog_table(catalog: Catalog) -> pa.Table:
    columns = {
        "item": catalog.ids,
        "size": catalog.size,
        "title": catalog.titles,
        "genres": genre_texts(catalog.genres, catalog.genre_names),
        "release": pa.array(catalog.release, mask=np.isnan(catalog.release)),
        "known_from": catalog.known_from,
    }
    return pa.table(columns)


def _read_table(path: Path) -> pa.Table:
    with pq.ParquetFile(path) as file:
        table = file.read(use_threads=False)
    fields = [(f.name, TEXT if f.type == pa.string() else f.type) for f in table.schema]
    return table.cast(pa.schema(fields))


def _read_arrays(path: Path, names: tuple[str, ...], rows: int) -> dict[str, Any]:
    """Columns of numbers, without a second copy of them in memory."""
    with pq.ParquetFile(path) as file:
        if file.metadata.num_rows != rows:
            raise ValueError(f"{path.name} has not {rows} rows")
        kinds = {name: file.schema_arrow.field(name).type.to_pandas_dtype() for name in names}
        arrays, start = {name: np.empty(rows, kind) for name, kind in kinds.items()}, 0
        for batch in file.iter_batches(_GROUP_ROWS, columns=names, use_threads=False):
            for name, array in arrays.items():
                array[start : start + len(batch)] = batch[name].to_numpy(zero_copy_only=False)
            start += len(batch)
    return arrays


def _array(column: pa.ChunkedArray) -> Any:
    """Writable, since numba compiles anew for read-only arrays and torch warns of them."""
    return np.require(column.to_numpy(), requirements="W")


def _read_trace(folder: Path, description: Mapping[str, Any]) -> Trace:
    rows = description["requests"]
    arrays = _read_arrays(folder / "requests.parquet", ("time", "rating", "slot"), rows)
    arrays |= _read_arrays(folder / "codes.parquet", _CODES, rows)
    with pq.ParquetFile(folder / "requests.parquet") as file:
        if "range_bytes" in file.schema_arrow.names:
            arrays["part"] = _array(file.read(["range_bytes"])[0].fill_null(-1))
    names = [name for name in description["tables"] if name != "codes"]
    tables = {name: _read_table(folder / f"{name}.parquet") for name in names}
    if "late" in tables:
        arrays |= {f"late_{name}s": _array(tables["late"][name]) for name in ("row", "time")}
    return Trace(
        **arrays,
        user_ids=whole(tables["users"]["user"]),
        catalog=_read_catalog(tables["catalog"], tuple(description["genres"])),
        stations=tuple(description["stations"]),
        parents=tuple(description.get("parents", ())),
        slots=Slots(**description["slots"]),
        setup=Setup(**description["setup"] | {name: tables.get(name) for name in _SETUP_TABLES}),
    )


def _read_catalog(table: pa.Table, genre_names: tuple[str, ...]) -> Catalog:
    return Catalog(
        ids=whole(table["item"]),
        titles=whole(table["title"]),
        size=_array(table["size"]),
        genres=genre_matrix(Labels.encode(table["genres"]), genre_names)[0],
        genre_names=genre_names,
        release=_array(table["release"]),
        known_from=_array(table["known_from"]),
    )
