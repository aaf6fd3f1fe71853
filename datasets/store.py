"""A trace as a folder of plain files.

`requests.parquet` and `catalog.parquet` are for people. In a long trace the former is a folder,
with a file per partition. Each partition but the last is also in `columns/` as bare numbers, which
are mapped and never written again. `codes.parquet` has the ids of the last one as numbers,
and its columns that only the replay reads.
"""

import json
import shutil
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from cellcache import columns
from cellcache.columns import Column, StoredRows, mapped_column, partitions, release_pages
from cellcache.datasets.expiry.items import ITEM_COLUMNS, Expiry
from cellcache.datasets.genres import genre_matrix, genre_texts
from cellcache.datasets.labels import TEXT, Labels, texts, whole
from cellcache.datasets.listing import as_listing
from cellcache.datasets.trace import OPTIONAL_COLUMNS, Catalog, Phase, Setup, Slots, Trace
from cellcache.errors import InputError
from cellcache.files import link_or_copy

FORMAT_VERSION = 2
_FORMAT_1_LACKS = {"expired": 0, "partitions": 0, "partition_rows": 1, "columns": {}, "parents": ()}
_DESCRIPTION, _REQUESTS, _COLUMNS = "trace.json", "requests.parquet", "columns"
_GROUP_ROWS = 1 << 17
# Without Arrow's schema, pandas sees plain strings. Dictionaries of ids would only cost time.
_WRITING = {
    "store_schema": False,
    "write_statistics": ["time"],
    "use_dictionary": ["cell", "phase", "slot", "station", "rating", "genres"],
}
_CODES = ("user", "item", "station", "phase")
_WITH_CODES = [name for name in OPTIONAL_COLUMNS if name != "part"]
_SETUP_TABLES = ("mapping", "listing", "members")


def save_trace(trace: Trace, folder: Path) -> None:
    """Write `trace` into `folder`. The JSON file comes last: without it the rest does not load."""
    save_extended(trace, folder, None, 0)


def save_extended(trace: Trace, folder: Path, earlier: Path | None, same_rows: int) -> None:
    """As `save_trace`. Partitions within the first `same_rows` are linked from `earlier`."""
    folder.mkdir(parents=True, exist_ok=True)
    kept = _kept_partitions(trace, earlier, same_rows)
    for name in (_DESCRIPTION, _REQUESTS, _COLUMNS):
        _remove(folder / name)
    *whole_ones, last = list(partitions(0, len(trace))) or [slice(0, 0)]
    for number, rows in enumerate(whole_ones):
        for path in _partition_files(folder, number):
            path.parent.mkdir(exist_ok=True)
        if earlier and number < kept:
            for pair in zip(*(_partition_files(x, number) for x in (earlier, folder)), strict=True):
                link_or_copy(*pair)
        else:
            _write_partition(trace, rows, *_partition_files(folder, number))
            release_pages()
    _write_requests(trace, last, _last_requests(folder, len(whole_ones)))
    setup = dict(vars(trace.setup))
    late = {"row": trace.late_rows, "time": trace.late_times}
    coded = [name for name in (*_CODES, *_WITH_CODES) if name in trace.column_names]
    expiry = trace.catalog.expiry
    tables = {
        "catalog": _catalog_table(trace.catalog),
        "codes": pa.table({name: getattr(trace, name)[last] for name in coded}),
        "expiry": expiry and pa.table({name: getattr(expiry, name) for name in ITEM_COLUMNS}),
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
        "expired": trace.expired,
        "partitions": len(whole_ones),
        **_layout(trace),
        "tables": [name for name, table in tables.items() if table is not None],
        "stations": trace.stations,
        "parents": trace.parents,
        "genres": trace.catalog.genre_names,
        "slots": asdict(trace.slots),
        "setup": setup,
    }
    if expiry:
        description["expiry"] = {"software": expiry.software, "revalidates": expiry.revalidates}
    (folder / _DESCRIPTION).write_text(json.dumps(description, indent=1) + "\n", encoding="utf-8")


def load_trace(folder: Path) -> Trace:
    """The trace that `save_trace` wrote into `folder`, such as a run's `trace/`."""
    with _explained(folder):
        return _read_trace(folder, _description(folder))


def load_requests(folder: Path) -> dict[str, Column]:
    """The trace's columns with a row per request, without the wait for its ids."""
    with _explained(folder):
        return _read_columns(folder, _description(folder))


def last_requests(folder: Path, count: int, names: list[str]) -> pa.Table:
    """Some columns of the last rows of `requests.parquet`."""
    parts: list[pa.Table] = []
    with _explained(folder):
        whole_ones = _description(folder)["partitions"]
        files = [_partition_files(folder, number)[0] for number in range(whole_ones)]
        for path in reversed([*files, _last_requests(folder, whole_ones)]):
            if (lacking := count - sum(map(len, parts))) > 0:
                table = pq.read_table(path, columns=names)
                parts.insert(0, table[max(len(table) - lacking, 0) :])
    return pa.concat_tables(parts)


def request_count(folder: Path) -> int:
    with _explained(folder):
        return int(_description(folder)["requests"])


@contextmanager
def _explained(folder: Path) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except (OSError, ValueError, KeyError, TypeError) as fault:
        raise InputError(f"{folder} holds no whole trace ({fault}); ingest it again") from fault
    finally:
        pa.default_memory_pool().release_unused()  # Arrow would keep what it used for reading.


def _description(folder: Path) -> dict[str, Any]:
    description = json.loads((folder / _DESCRIPTION).read_text(encoding="utf-8"))
    if description["format_version"] > FORMAT_VERSION:
        raise InputError(f"{folder} was written by a newer cellcache; upgrade to open it")
    return _FORMAT_1_LACKS | description


def _layout(trace: Trace) -> dict[str, Any]:
    """Of a partition's file in `columns/`, which holds these columns one after another."""
    types = {name: getattr(trace, name).dtype.str for name in trace.column_names}
    return {"partition_rows": columns.PARTITION_ROWS, "columns": types}


def _kept_partitions(trace: Trace, earlier: Path | None, same_rows: int) -> int:
    if earlier is None:
        return 0
    stored = _description(earlier)
    is_alike = stored == stored | _layout(trace) and stored["expired"] == trace.expired
    return min(stored["partitions"], same_rows // columns.PARTITION_ROWS) if is_alike else 0


def _partition_files(folder: Path, number: int) -> tuple[Path, Path]:
    return folder / _REQUESTS / f"{number:06}.parquet", folder / _COLUMNS / f"{number:06}.bin"


def _last_requests(folder: Path, whole_partitions: int) -> Path:
    return _partition_files(folder, whole_partitions)[0] if whole_partitions else folder / _REQUESTS


def _remove(path: Path) -> None:
    if path.is_dir():
        shutil.rmtree(path)
    path.unlink(missing_ok=True)


def _write_partition(trace: Trace, rows: slice, for_people: Path, for_mapping: Path) -> None:
    _write_requests(trace, rows, for_people)
    with for_mapping.open("wb") as file:
        for name in _layout(trace)["columns"]:
            file.write(np.ascontiguousarray(getattr(trace, name)[rows]).data)


def _write_requests(trace: Trace, written: slice, path: Path) -> None:
    stations, phases = texts(trace.stations), texts([phase.name.lower() for phase in Phase])

    def group(start: int) -> pa.Table:
        rows = slice(start, min(start + _GROUP_ROWS, written.stop))
        table = {
            "time": trace.time[rows],
            "user": trace.user_ids.take(trace.user[rows]),
            "item": trace.catalog.ids.take(trace.item[rows]),
            "rating": pa.array(trace.rating[rows], mask=np.isnan(trace.rating[rows])),
            "cell": stations.take(trace.station[rows]),
            "slot": trace.slot[rows],
            "phase": phases.take(trace.phase[rows]),
        }
        if trace.part is not None:
            table["range_bytes"] = pa.array(trace.part[rows], mask=trace.part[rows] < 0)
        return pa.table(table)

    with pq.ParquetWriter(path, group(written.stop).schema, **_WRITING) as writer:
        for start in range(written.start, written.stop, _GROUP_ROWS):
            writer.write_table(group(start))


def _catalog_table(catalog: Catalog) -> pa.Table:
    table = {
        "item": catalog.ids,
        "size": catalog.size,
        "title": catalog.titles,
        "genres": genre_texts(catalog.genres, catalog.genre_names),
        "release": pa.array(catalog.release, mask=np.isnan(catalog.release)),
        "known_from": catalog.known_from,
    }
    return pa.table(table)


def _read_table(path: Path) -> pa.Table:
    with pq.ParquetFile(path) as file:
        table = file.read()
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


def _read_columns(folder: Path, description: Mapping[str, Any]) -> dict[str, Column]:
    count, each = description["partitions"], description["partition_rows"]
    rows, last = description["requests"], _last_requests(folder, count)
    arrays = _read_arrays(last, ("time", "rating", "slot"), rows - count * each)
    coded = (*_CODES, *(name for name in _WITH_CODES if name in description["columns"]))
    arrays |= _read_arrays(folder / "codes.parquet", coded, rows - count * each)
    with pq.ParquetFile(last) as file:
        if "range_bytes" in file.schema_arrow.names:
            arrays["part"] = _array(file.read(["range_bytes"])[0].fill_null(-1))
    files, offset = [_partition_files(folder.absolute(), n)[1] for n in range(count)], 0
    for name, kind in description["columns"].items() if count else ():
        if np.dtype(kind) != arrays[name].dtype:
            raise ValueError(f"its column {name} is not of the type {kind}")
        column = mapped_column(StoredRows(files, offset, each), kind, rows)
        column[count * each :], arrays[name] = arrays[name], column
        offset += each * column.itemsize
    return arrays


def _read_trace(folder: Path, description: Mapping[str, Any]) -> Trace:
    arrays: dict[str, Any] = _read_columns(folder, description)
    names = [name for name in description["tables"] if name != "codes"]
    tables = {name: _read_table(folder / f"{name}.parquet") for name in names}
    if "late" in tables:
        arrays |= {f"late_{name}s": _array(tables["late"][name]) for name in ("row", "time")}
    if "listing" in tables:
        tables["listing"] = as_listing(tables["listing"])
    catalog = _read_catalog(tables["catalog"], tuple(description["genres"]))
    if "expiry" in tables:
        by_item = {name: _array(tables["expiry"][name]) for name in ITEM_COLUMNS}
        catalog = replace(catalog, expiry=Expiry(**by_item, **description["expiry"]))
    return Trace(
        **arrays,
        user_ids=whole(tables["users"]["user"]),
        catalog=catalog,
        stations=tuple(description["stations"]),
        parents=tuple(description["parents"]),
        slots=Slots(**description["slots"]),
        setup=Setup(**description["setup"] | {name: tables.get(name) for name in _SETUP_TABLES}),
        expired=description["expired"],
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
