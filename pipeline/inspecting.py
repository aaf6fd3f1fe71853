"""What a log holds, as values and in words."""

from collections.abc import Mapping
from datetime import UTC, datetime, timedelta
from typing import Any

from cellcache.datasets.inspection import inspect_log
from cellcache.pipeline.params import PathName, Source, load_params
from cellcache.text import printable
from cellcache.units import format_bytes

_POPULARITY = "Mandelbrot-Zipf, skew {zipf_skew:.2f}, plateau {zipf_plateau:.1f}"
_CEILING = (
    "hits {infinite_cache_hit_ratio:.1%} of requests, {infinite_cache_byte_hit_ratio:.1%} of bytes"
)


def inspect(
    source: Source, *, params: PathName | None = None, overrides: Mapping[str, Any] | None = None
) -> dict[str, Any]:
    """Counts, time span, popularity and dropped rows of `source`, ready for JSON."""
    return inspect_log(load_params(params, overrides, source))


def describe(facts: Mapping[str, Any]) -> str:
    dropped = ", ".join(f"{count:,} {reason}" for reason, count in facts["dropped"].items())
    lines = [
        ("format", facts["format"] + " (synthetic)" * facts["synthetic"]),
        ("requests", f"{facts['requests']:,}"),
        ("users", f"{facts['users']:,}"),
        ("items", f"{facts['items']:,}, {format_bytes(facts['catalog_bytes'])} in all"),
        ("time", f"{_date(facts['first'])} to {_date(facts['last'])} UTC"),
        ("popularity", _POPULARITY.format(**facts)),
        ("one-time items", f"{facts['one_time_share']:.1%}"),
        ("infinite cache", _CEILING.format(**facts)),
        ("dropped", dropped or "nothing"),
        *(("malformed", "{file}, line {line}: {fault}".format(**at)) for at in facts["malformed"]),
        *(("skipped", str(each)) for each in facts["skipped"]),
    ]
    return "\n".join(f"{name:<16}{printable(text)}" for name, text in lines)


def _date(seconds: float) -> str:
    return f"{datetime.fromtimestamp(0, UTC) + timedelta(seconds=seconds):%Y-%m-%d %H:%M:%S}"
