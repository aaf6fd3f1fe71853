"""`inspect` and `export`: what a log holds, and a run's requests for other simulators."""

import tempfile
from collections.abc import Mapping
from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import Any

from cellcache.datasets.inspection import inspect_log
from cellcache.datasets.store import load_trace
from cellcache.errors import InputError
from cellcache.evaluation.export import export_oracle_general
from cellcache.pipeline.params import PathName, Source, load_params
from cellcache.pipeline.runs.folder import RunFolder, read_manifest
from cellcache.text import printable
from cellcache.units import format_bytes

_MOST_LINES = 12
_POPULARITY = "Mandelbrot-Zipf, skew {zipf_skew:.2f}, plateau {zipf_plateau:.1f}"
_LOGGED = "{logged_hit_ratio:.1%} of the {logged_requests:,} requests that have a result"
_CEILING = (
    "hits {infinite_cache_hit_ratio:.1%} of requests, {infinite_cache_byte_hit_ratio:.1%} of bytes"
)


def inspect(
    source: Source, *, params: PathName | None = None, overrides: Mapping[str, Any] | None = None
) -> dict[str, Any]:
    """Read a log, and return its counts, time span, popularity and dropped rows, ready for JSON.

    `source`, `params` and `overrides` are as for `run`.
    """
    return inspect_log(load_params(params, overrides, source))


def describe(facts: Mapping[str, Any]) -> str:
    """The result of `inspect`, as the command prints it."""
    dropped = ", ".join(f"{count:,} {reason}" for reason, count in facts["dropped"].items())
    lines = [
        ("format", facts["format"] + " (synthetic)" * facts["synthetic"]),
        *_how_read(facts["files"]),
        *(("first rows" * (not at), _row(row)) for at, row in enumerate(facts["first_rows"])),
        ("requests", f"{facts['requests']:,}"),
        *_conditional(facts),
        ("users", f"{facts['users']:,}"),
        ("items", f"{facts['items']:,}, {format_bytes(facts['catalog_bytes'])} in all"),
        ("time", f"{_date(facts['first'])} to {_date(facts['last'])} UTC"),
        ("cells", _cells(facts["cells"])),
        ("genres", _genres(facts["genres"])),
        ("popularity", _POPULARITY.format(**facts)),
        ("one-time items", f"{facts['one_time_share']:.1%}"),
        ("infinite cache", _CEILING.format(**facts)),
        *([("logged hits", _LOGGED.format(**facts))] if "logged_hit_ratio" in facts else []),
        *_lifetimes(facts),
        ("dropped", dropped or "nothing"),
        *(("assumed", text) for text in facts["assumed"]),
        *(("malformed", "{file}, line {line}: {fault}".format(**at)) for at in facts["malformed"]),
        *(("skipped", str(each)) for each in facts["skipped"]),
    ]
    return "\n".join(f"{name:<16}{printable(text)}" for name, text in lines)


def _how_read(files: list[dict[str, Any]]) -> list[tuple[str, str]]:
    """Files that were read alike are described once."""
    lines: dict[tuple[str, str], None] = {}
    for file in files:
        columns = ", ".join(f"{role} = {name}" for role, name in file["columns"].items())
        described = {
            "within": ", ".join(file["wrappers"]),
            "layout": file["layout"],
            "fields": columns,
        }
        lines |= {(name, text): None for name, text in described.items() if text}
    return list(lines)[:_MOST_LINES]


def _conditional(facts: Mapping[str, Any]) -> list[tuple[str, str]]:
    if not facts["expiry"]:
        return []
    return [("conditional", f"{facts['conditional_requests']:,} more, answered with 304")]


def _lifetimes(facts: Mapping[str, Any]) -> list[tuple[str, str]]:
    if not facts["expiry"]:
        return []
    lines: list[tuple[str, str]] = []
    for group in facts["lifetimes"]:
        text = "{lifetime}: {items:,} items, {request_share:.1%} of the requests".format(**group)
        if group["changes_every"]:
            text += f", a change every {group['changes_every']}"
        lines.append(("" if lines else "lifetimes", text))
    sources = (f"{count:,} from {name}" for name, count in facts["lifetime_sources"].items())
    return [*lines, ("their sources", ", ".join(sources))]


def _row(row: Mapping[str, Any]) -> str:
    shown = {**row, "size": format_bytes(row["size"])}
    return "  ".join(str(value)[:100] for value in shown.values() if value is not None)


def _cells(cells: Mapping[str, Any]) -> str:
    busiest = ", ".join(f"{name} {count:,}" for name, count in cells["busiest"].items())
    return f"{cells['count']:,} by {cells['assign']}; requests: {busiest}"


def _genres(genres: Mapping[str, Any]) -> str:
    if not genres["count"]:
        return "none"
    return f"{genres['count']:,} from {genres['from']}, such as {', '.join(genres['commonest'])}"


def _date(seconds: float) -> str:
    return f"{datetime.fromtimestamp(0, UTC) + timedelta(seconds=seconds):%Y-%m-%d %H:%M:%S}"


def export(run: PathName, *, out: PathName, cell: str | None = None, size_unit: int = 1) -> int:
    """Write the requests of the folder `run` to the new file `out`, in libCacheSim's oracleGeneral.

    `cell` keeps only that cell's requests, and sizes are written in multiples of `size_unit`
    bytes. Returns the number of requests written.
    """
    read_manifest(Path(run))
    target = Path(out)
    if target.exists():
        raise InputError(f"{target} exists. Remove it, or choose another name.")
    trace = load_trace(RunFolder(Path(run)).trace)
    target.parent.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=target.parent, prefix=".cellcache-") as scratch:
        draft = Path(scratch, target.name)
        count = export_oracle_general(trace, draft, cell=cell, size_unit=size_unit)
        draft.replace(target)
    return count
