"""The requests that purge one item, with its variants and slices."""

import re
from collections.abc import Mapping, Sequence

from cellcache.pipeline.deploy.account import Result, Status, Step
from cellcache.pipeline.deploy.connection import Connection
from cellcache.pipeline.deploy.replies import raise_if_passing, varies_by
from cellcache.pipeline.deploy.urls import Url
from cellcache.units import parse_bytes

_PURGED = (200, 204)
_NOT_IN_CACHE = (404, 412)  # nginx's purge module answers with either, by version.
_USUAL_ENCODINGS = (
    "gzip, deflate, br, zstd",
    "gzip, deflate, br",
    "gzip, deflate",
    "gzip",
    "identity",
)
# nginx's purge module shows the key, which ends in $slice_range if there are slices.
_FIRST_SLICE = re.compile(rb"bytes=0-(\d{1,15})\s*<")
_MOST_SLICES = 100_000


_Headers = Mapping[str, str]


class _Refused(Exception):
    pass


def purge(connection: Connection, step: Step, url: Url) -> Result:
    cache = connection.cache
    encodings = () if cache.software == "varnish" else cache.accept_encodings + _USUAL_ENCODINGS
    # nginx finds variants through the first that it stored. A fill of ours has no such header.
    variants: list[_Headers] = [
        *({"Accept-Encoding": value} for value in dict.fromkeys(encodings)),
        {},
    ]
    try:
        if not cache.is_forward:
            _purge_with_slices(connection, step, url, variants)
            return Status.PURGED, ""
        first, *others = _variants_in_squid(connection, url, variants) or [{}]
        _purge(connection, url, first)
    except _Refused as refusal:
        return Status.NOT_PURGED, f"the cache does not allow PURGE (HTTP {refusal})"
    if others:
        return Status.NOT_PURGED, "Squid purges one variant of an item; the others will age out"
    return Status.PURGED, ""


def _variants_in_squid(
    connection: Connection, url: Url, variants: list[_Headers]
) -> list[_Headers]:
    """Those that it holds, if the item varies. After one purge it no longer finds the others."""
    held, asking = [], {"Cache-Control": "only-if-cached"}
    for variant in reversed(variants):
        with connection.ask("HEAD", url, {**variant, **asking}) as reply:
            if reply.status == 200 and "accept-encoding" in varies_by(connection.cache, reply):
                held.append(variant)
            elif reply.status != 504:
                break
    return held


def _purge_with_slices(
    connection: Connection, step: Step, url: Url, variants: list[_Headers]
) -> None:
    slice_bytes = parse_bytes(connection.cache.slice or 0)
    for variant in variants:
        if shown := _FIRST_SLICE.search(_purge(connection, url, variant) or b""):
            slice_bytes = int(shown[1]) + 1
    step.sliced = bool(slice_bytes)
    for start in range(slice_bytes, _MOST_SLICES * slice_bytes, slice_bytes or 1):
        was_held = _purge(connection, url, {"Range": f"bytes={start}-{start}"}) is not None
        if start >= step.size and not was_held:  # It may be larger than the plan knows.
            break


def doubt_sliced_purges(steps: Sequence[Step]) -> None:
    """Where the fills have shown slices, a purge that did not go through them has left some."""
    slicing = {step.cache for step in steps if step.sliced}
    for step in steps:
        if step.status == Status.PURGED and step.cache in slicing and not step.sliced:
            step.status = Status.NOT_PURGED
            step.reason = (
                "nginx keeps slices; give its entry `slice`, and its purge key $slice_range"
            )


def _purge(connection: Connection, url: Url, headers: _Headers) -> bytes | None:
    """The start of the answer, or None if the cache had nothing to purge."""
    with connection.ask("PURGE", url, headers) as reply:
        if reply.status in _NOT_IN_CACHE:
            return None
        if reply.status not in _PURGED:
            raise_if_passing(reply)
            raise _Refused(reply.status)
        return connection.start_of(reply)
