"""The first stage: from the user's files to a trace."""

from dataclasses import replace

import numpy as np

from cellcache.datasets.assembly import append_rows, empty_trace
from cellcache.datasets.cells import UNPLACED, or_macro, place, resolve_cells
from cellcache.datasets.clients import key_check, read_key
from cellcache.datasets.macros import parents_of
from cellcache.datasets.readers.mapping import read_mapping
from cellcache.datasets.reading import read_usable
from cellcache.datasets.settings import TraceSettings
from cellcache.datasets.slots import cut
from cellcache.datasets.sources import side_file
from cellcache.datasets.summary import summarise
from cellcache.datasets.trace import Trace
from cellcache.errors import InputError
from cellcache.progress import log
from cellcache.records import Record
from cellcache.text import printable


def ingest(settings: TraceSettings) -> tuple[Trace, Record]:
    """Read `settings.source`, and give each request its cell, slot and phase."""
    key, mapping = read_key(settings.reading.client_key), None
    if name := settings.network.mapping:
        mapping = read_mapping(side_file(name, "network.mapping"), settings.reading)
    found = read_usable(settings)
    every, slots, phase = cut(found.rows.time, settings)
    stations, setup = resolve_cells(found.rows, settings.network, mapping, key)
    setup = replace(
        setup, listing=found.listing, key_check=key_check(key), synthetic=found.is_synthetic
    )
    placed = place(found.rows, stations, setup, key)
    if name and np.all(placed == UNPLACED):
        raise InputError(
            f"{printable(name)} (network.mapping) covers none of the source's users. "
            "Ids are text: 007, 7 and 7.0 all differ."
        )
    empty = empty_trace(stations, slots, setup, parents_of(stations, settings.network))
    trace = append_rows(empty, found.rows, or_macro(placed), phase, key, settings)
    record = summarise(trace, found.dropped, placed)
    record.choices.update(format=found.format, every=every)
    if idle := int(record.figures["idle_cells"]):
        log.warning("%d of the %d cells have no users.", idle, len(stations) - setup.macros)
    if setup.synthetic:
        log.warning("The source is synthetic: its figures say nothing of real demand.")
    return trace, record
