"""A model per macro cell, each of its own log, held as one model of the whole network."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from cellcache.datasets.regions import Region
from cellcache.datasets.renumbering import Renumbered
from cellcache.datasets.trace import Trace
from cellcache.demand import LocalDemand, Outlook
from cellcache.models.forecaster import Weights, part_of, prefixed
from cellcache.models.settings import ModelSettings
from cellcache.models.storage.saved import SavedModel
from cellcache.records import Record

_LEARNED_ROWS = "macro_cells.learned_rows"
_MOST_CELLS_TOGETHER = 100


def wants_regions(trace: Trace, settings: ModelSettings) -> bool:
    wanted, cells = settings.forecast.per_macro_cell, len(trace.stations) - trace.setup.macros
    return bool(trace.parents) and (cells > _MOST_CELLS_TOGETHER if wanted == "auto" else wanted)


def is_regional(weights: Weights) -> bool:
    return _LEARNED_ROWS in weights


def own_model(whole: SavedModel, number: int, region: Region, own: Renumbered) -> SavedModel:
    """That of the macro cell with this number, whose compact log is `own`."""
    return replace(
        whole,
        weights=macro_cell_part(number, whole.weights),
        seen=own.trace.head(region.own_row(len(whole.seen))),
        learned_rows=int(whole.weights[_LEARNED_ROWS][number]),
    )


def of_macro_cell(number: int, weights: Weights) -> Weights:
    """Under the names that the whole network's model gives them."""
    return prefixed(f"macro_cell_{number}", weights)


def macro_cell_part(number: int, weights: Weights) -> Weights:
    """The reverse of `of_macro_cell`."""
    return part_of(f"macro_cell_{number}", weights)


def joined_weights(parts: Sequence[tuple[Weights, int]]) -> Weights:
    """From each macro cell's weights, and the rows of its own log that they have learned from."""
    weights: Weights = {_LEARNED_ROWS: np.array([rows for _, rows in parts])}
    for number, (own, _) in enumerate(parts):
        weights |= of_macro_cell(number, own)
    return weights


def learned_in_all(regions: Sequence[Region], weights: Weights) -> int:
    """The rows of the whole log up to the last that some macro cell has learned from."""
    pairs = zip(regions, weights[_LEARNED_ROWS].tolist(), strict=True)
    return max((int(region.rows[rows - 1]) + 1 for region, rows in pairs if rows), default=0)


def joined_outlook(regions: Sequence[Region], outlooks: Sequence[Outlook | None]) -> Outlook:
    """From each macro cell's, in the whole log's codes. Every candidate is a station's own."""
    stations, parts = len(regions[0].whole.stations), []
    unlisted = np.zeros((2, stations))
    given = [(region, own) for region, own in zip(regions, outlooks, strict=True) if own]
    for region, own in given:
        station, column = np.nonzero((own.requests > 0) | (own.steady > 0))
        rates = own.requests[station, column], own.steady[station, column]
        for each in (LocalDemand(station, own.items[column], *rates), own.local):
            parts.append(each._replace(station=region.stations[each.station]))
        unlisted[:, region.stations] = own.unlisted, own.steady_unlisted
    local = LocalDemand.joined(parts)
    return Outlook(
        items=np.arange(0),
        requests=np.zeros((stations, 0)),
        seconds=given[0][1].seconds,
        steady=np.zeros((stations, 0)),
        unlisted=unlisted[0],
        steady_unlisted=unlisted[1],
        memory=sum(own.memory for _, own in given),
        half_life=float(np.median([own.half_life for _, own in given])),
        local=local.part(np.lexsort((local.item, local.station))),
    )


def joined_record(regions: Sequence[Region], records: Sequence[Record]) -> Record:
    """Counts of requests add up. Other metrics are means, by the macro cells' requests."""
    joined = Record()
    for name in dict.fromkeys(name for record in records for name in record.metrics):
        pairs = zip(regions, records, strict=True)
        values, sizes = zip(
            *((x.metrics[name], len(region.rows)) for region, x in pairs if name in x.metrics),
            strict=True,
        )
        is_count = name.endswith("_requests")
        joined.metrics[name] = sum(values) if is_count else float(np.average(values, weights=sizes))
    return joined
