"""The first stage: from the user's files to a trace."""

from dataclasses import replace

import numpy as np

from cellcache.datasets.assembly import append_rows, empty_trace
from cellcache.datasets.cells import place, resolve_cells
from cellcache.datasets.clients import key_check, read_key
from cellcache.datasets.labels import Labels
from cellcache.datasets.popularity import popularity_figures
from cellcache.datasets.reading import read_sources
from cellcache.datasets.settings import TraceSettings
from cellcache.datasets.slots import cut
from cellcache.datasets.trace import Trace
from cellcache.records import Record


def ingest(settings: TraceSettings) -> tuple[Trace, Record]:
    key = read_key(settings.reading.client_key)
    rows, listing = read_sources(settings)
    every, slots, phase = cut(rows.time, settings)
    stations, setup = resolve_cells(rows, settings.network, None, key)
    setup = replace(setup, listing=listing, key_check=key_check(key))
    station = np.maximum(place(rows, stations, setup, key), 0)
    trace = append_rows(empty_trace(stations, slots, setup), rows, station, phase, key, settings)
    figures = {"requests": len(trace), "users": len(trace.user_ids), "items": len(trace.catalog)}
    counts = Labels(trace.item, trace.catalog.ids).counts()
    return trace, Record(
        figures | popularity_figures(counts, trace.catalog.size), choices={"every": every}
    )
