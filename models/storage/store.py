"""Forecasts on disk: for each planned slot, its candidates and their rates."""

from collections.abc import Callable, Iterable
from contextlib import ExitStack
from pathlib import Path
from typing import Any, Self

import numpy as np
from numpy.lib.recfunctions import require_fields
from numpy.typing import DTypeLike, NDArray

from cellcache.arrays import Floats, Ints
from cellcache.datasets.regions import Region
from cellcache.datasets.trace import Trace
from cellcache.demand import Demand, LocalDemand, Outlook
from cellcache.errors import InputError
from cellcache.models.counting.counts import Tail
from cellcache.models.forecaster import Weights, part_of, prefixed
from cellcache.models.learned.per_request import HeadForecasts
from cellcache.models.renewals import Renewals, StandingForecast
from cellcache.models.storage.arrays_file import load_arrays, save_arrays
from cellcache.models.storage.manifest import FORMAT, damaged, read_manifest, write_manifest
from cellcache.sparse_demand import CellDemand, SparseOutlook

# A rate takes 16 bits: 0 for none, else its logarithm, in steps of 0.07%.
_STEPS_PER_DOUBLING = 1024
_LOWEST_POWER = -40
_RATES = np.exp2(np.arange(2**16) / _STEPS_PER_DOUBLING + _LOWEST_POWER)
_RATES[0] = 0
_LOCAL = np.dtype([("station", "<u2"), ("item", "<u4"), ("requests", "<u2"), ("steady", "<u2")])
_OWN = np.dtype([("station", "<u4"), *_LOCAL.descr[1:]])
_CELL = np.dtype([("station", "<u4"), ("totals", "<u2", 2), ("spread", "<u2", 2)])
"""These two are for sparse forecasts, which have their own entries in place of local ones."""

NEXT_OUTLOOK = "outlook.npz"
"""The forecast for the slot after the log."""
_OUTLOOK_FIELDS = (
    *("items", "requests", "seconds", "steady"),
    *("unlisted", "steady_unlisted", "memory", "half_life"),
)


def _encode(rates: Floats) -> Ints:
    powers = np.log2(np.maximum(rates, 2.0**_LOWEST_POWER)) - _LOWEST_POWER
    return np.minimum(np.rint(powers * _STEPS_PER_DOUBLING), 2**16 - 1).astype("<u2")


def _local_records(local: LocalDemand, kind: np.dtype[np.void] = _LOCAL) -> NDArray[Any]:
    columns = local.station, local.item, _encode(local.requests), _encode(local.steady)
    return np.rec.fromarrays(columns, kind)


def _cell_records(cells: CellDemand) -> NDArray[Any]:
    columns = cells.stations, _encode(cells.totals.T), _encode(cells.spread.T)
    return np.rec.fromarrays(columns, _CELL)


def _slot_type(stations: int) -> np.dtype[np.void]:
    whole = [(name, "<i8") for name in ("first_item", "items", "first_rate", "layers")]
    whole += [(name, "<i8") for name in ("first_local", "locals", "first_cell", "cells")]
    real = [(name, "<f8") for name in ("seconds", "memory", "half_life")]
    return np.dtype([*whole, *real, ("unlisted", "<f4", (2, stations))])


def write_forecasts(
    outlooks: Iterable[Outlook],
    trace: Trace,
    folder: Path,
    heads: dict[int, Weights] | None = None,
) -> Outlook:
    """Write `folder/demand`, holding one outlook in memory at a time. Returns the last.

    The request `heads`, by the row from which they stand, are read once the outlooks have ended.
    Of sparse outlooks only the cells that are renewed are written, and the last comes back dense.
    """
    folder = folder / "demand"
    folder.mkdir(parents=True, exist_ok=True)
    item_type = "<u2" if len(trace.catalog) <= 2**16 else "<u4"
    slots: list[tuple[Any, ...]] = []
    sizes = dict.fromkeys(("items", "rates", "local", "cells"), 0)
    renewals = Renewals(len(trace.stations))
    last = None
    with ExitStack() as stack:
        files = {name: stack.enter_context((folder / f"{name}.bin").open("wb")) for name in sizes}

        def append(name: str, *arrays: NDArray[Any]) -> int:
            """Returns where they begin."""
            first = sizes[name]
            files[name].writelines(array.tobytes() for array in arrays)
            sizes[name] += sum(array.size for array in arrays)
            return first

        for slot, outlook in enumerate(outlooks):
            if isinstance(outlook, SparseOutlook):
                outlook = renewals.next(outlook, trace.station[: trace.plan_rows[slot]])
                own = _local_records(outlook.cells.own, _OWN)
                cells = _cell_records(outlook.cells)
            elif outlook is last:
                slots.append(slots[-1])
                continue
            else:
                own = _local_records(outlook.local)
                cells = np.zeros(0, _CELL)
            last = outlook
            layers = [outlook.requests]
            if outlook.steady is not outlook.requests:
                layers.append(outlook.steady)
            slots.append(
                (
                    append("items", outlook.items.astype(item_type)),
                    len(outlook.items),
                    append("rates", *map(_encode, layers)),
                    len(layers),
                    append("local", own),
                    len(own),
                    append("cells", cells),
                    len(cells),
                    outlook.seconds,
                    outlook.memory,
                    outlook.half_life,
                    (outlook.unlisted, outlook.steady_unlisted),
                )
            )
    assert last is not None
    for name in ("local", "cells"):
        if not sizes[name]:
            (folder / f"{name}.bin").unlink()
    np.save(folder / "slots.npy", np.array(slots, _slot_type(len(last.unlisted))))
    heads = {row: weights for row, weights in (heads or {}).items() if weights}
    for row, weights in heads.items():
        save_arrays(folder / f"heads-{row}.npz", weights)
    write_manifest(folder, trace, {"item_type": item_type, **sizes, "heads": list(heads)})
    return renewals.standing.of_all(last).dense() if isinstance(last, SparseOutlook) else last


def _mapped(path: Path, dtype: DTypeLike, length: int) -> NDArray[Any]:
    if not length:
        return np.zeros(0, dtype)
    return np.asarray(np.memmap(path, dtype, mode="r", shape=length))


class ForecastStore:
    """Stored forecasts, memory-mapped. Reading them in order is quickest."""

    def __init__(
        self,
        trace: Trace,
        slots: NDArray[Any],
        items: Ints,
        rates: Ints,
        local: NDArray[Any],
        tail: Tail,
        heads: dict[int, Weights],
        share: float = 1.0,
        cells: NDArray[Any] | None = None,
    ) -> None:
        """Only sparse forecasts have `cells`."""
        self._trace = trace
        self._slots = slots
        self._items = items
        self._rates = rates
        self._local = local
        self._tail = tail
        self._heads = heads
        self._share = share
        self._cells = np.zeros(0, _CELL) if cells is None else cells
        self._standing = StandingForecast(len(trace.stations))
        self._slots_taken = 0

    @classmethod
    def open(cls, folder: Path, trace: Trace, cover_bytes: int = 0) -> Self:
        """The forecasts that `forecast` wrote to `folder`, listing at least `cover_bytes`."""
        folder = folder / "demand"
        manifest = read_manifest(folder, trace)
        try:
            slots = np.load(folder / "slots.npy")
            items = _mapped(folder / "items.bin", manifest["item_type"], manifest["items"])
            rates = _mapped(folder / "rates.bin", "<u2", manifest["rates"])
            cells = _mapped(folder / "cells.bin", _CELL, manifest.get("cells", 0))
            kind = _OWN if len(cells) else _LOCAL
            local = _mapped(folder / "local.bin", kind, manifest.get("local", 0))
        except (OSError, ValueError, KeyError, EOFError) as error:
            raise damaged(folder, error) from error
        if len(slots) != len(trace.plan_rows):
            raise InputError(f"{folder} was made for other slots; run the forecast stage again")
        # Format 1 has no local candidates.
        slots = require_fields(slots, _slot_type(1 if len(cells) else len(trace.stations)))
        heads = {row: load_arrays(folder / f"heads-{row}.npz") for row in manifest.get("heads", [])}
        return cls(trace, slots, items, rates, local, Tail(cover_bytes), heads, cells=cells)

    @property
    def is_sparse(self) -> bool:
        return len(self._cells) > 0

    def __len__(self) -> int:
        return len(self._slots)

    def part(self, trace: Trace, slots: Ints, stations: Ints, share: float, cover: int) -> Self:
        """Some slots and stations, in memory, for the `trace` that has `share` of the requests."""
        own = np.zeros(len(slots), _slot_type(len(stations)))
        items, rates, local = [], [], []
        for k, slot in enumerate(self._slots[slots]):
            items.append(self._items[slot["first_item"] :][: slot["items"]])
            rates.append(self._codes(slot)[:, stations].ravel())
            local.append(_local_records(self._local_demand(slot).of_stations(stations)))
            own["locals"][k] = len(local[-1])
            own["unlisted"][k] = slot["unlisted"][:, stations]
        for name in ("items", "layers", "seconds", "memory", "half_life"):
            own[name] = self._slots[name][slots]
        own["memory"] *= share
        for name, arrays in (("first_item", items), ("first_rate", rates), ("first_local", local)):
            own[name][1:] = np.cumsum([len(array) for array in arrays[:-1]])
        joined = (np.concatenate(items), np.concatenate(rates), np.concatenate(local))
        # Heads stand from the part's first plan that is not earlier than their row.
        plans = np.searchsorted(self._trace.plan_rows[slots], list(self._heads))
        rows = np.append(trace.plan_rows, len(trace) + 1).take(plans, mode="clip").tolist()
        heads = dict(zip(rows, self._heads.values(), strict=True))
        return type(self)(trace, own, *joined, Tail(cover), heads, share)

    def per_request(self) -> HeadForecasts:
        """The same forecaster's forecasts at each request."""
        return HeadForecasts(self._heads, self._share)

    def demand(self, k: int) -> Demand:
        """The demand of the slot that starts at `trace.plan_rows[k]`."""
        return self.outlook(k)

    def outlook(self, k: int) -> Outlook:
        """The same, with how it is expected to go on."""
        if not self.is_sparse:
            return self._with_tail(self._stored(k), k)
        if k + 1 < self._slots_taken:
            self._slots_taken = 0  # The first slot renews every cell.
        for earlier in range(self._slots_taken, k + 1):
            self._standing.take(self._cell_demand(self._slots[earlier]))
        self._slots_taken = k + 1
        return self._with_tail(self._standing.of_all(self._renewed(k)).dense(), k)

    def renewals(self, k: int) -> Outlook:
        """Of sparse forecasts: the network's, and those of the cells that the slot renews."""
        return self._with_tail(self._renewed(k), k)

    def _with_tail(self, outlook: Outlook, k: int) -> Outlook:
        return self._tail.extend(outlook, self._trace.head(self._trace.plan_rows[k]))

    def _renewed(self, k: int) -> SparseOutlook:
        return SparseOutlook.of(self._stored(k), self._cell_demand(self._slots[k]))

    def _stored(self, k: int) -> Outlook:
        slot = self._slots[k]
        rates = list(_RATES.take(self._codes(slot)))
        return Outlook(
            items=self._items[slot["first_item"] :][: slot["items"]].astype(np.int64),
            requests=rates[0],
            seconds=float(slot["seconds"]),
            steady=rates[-1],
            unlisted=slot["unlisted"][0].astype(float),
            steady_unlisted=slot["unlisted"][1].astype(float),
            memory=float(slot["memory"]),
            half_life=float(slot["half_life"]),
            local=LocalDemand.none() if self.is_sparse else self._local_demand(slot),
        )

    def _cell_demand(self, slot: Any) -> CellDemand:
        cells = self._cells[slot["first_cell"] :][: slot["cells"]]
        totals, spread = _RATES[cells["totals"].T], _RATES[cells["spread"].T]
        return CellDemand(
            cells["station"].astype(np.int64), totals, spread, self._local_demand(slot)
        )

    def _local_demand(self, slot: Any) -> LocalDemand:
        own = self._local[slot["first_local"] :][: slot["locals"]]
        station, item = own["station"].astype(np.int64), own["item"].astype(np.int64)
        return LocalDemand(station, item, _RATES[own["requests"]], _RATES[own["steady"]])

    def _codes(self, slot: Any) -> Ints:
        """`[layer, station, candidate]`."""
        shape = (slot["layers"], slot["unlisted"].shape[1], slot["items"])
        return self._rates[slot["first_rate"] :][: shape[0] * shape[1] * shape[2]].reshape(shape)


def region_folder(folder: Path, number: int) -> Path:
    """Of the forecasts that the macro cell with this number has made for itself."""
    return folder / "demand" / f"macro-cell-{number}"


def forecasts_by_region(
    folder: Path, whole: Trace
) -> Callable[[Region, Trace, int], ForecastStore]:
    """Gives a macro cell's forecasts, from its own trace and the bytes that they must list."""
    shared = None if region_folder(folder, 0).exists() else ForecastStore.open(folder, whole)

    def of_region(region: Region, own: Trace, cover: int) -> ForecastStore:
        if shared is None:
            number = whole.macro_stations.index(region.stations[0])
            return ForecastStore.open(region_folder(folder, number), own, cover)
        return shared.part(own, region.slots_in_whole(own), region.stations, region.share, cover)

    return of_region


def save_outlook(outlook: Outlook, path: Path) -> None:
    fields = {name: getattr(outlook, name) for name in _OUTLOOK_FIELDS}
    save_arrays(
        path, {"format": np.array(FORMAT)} | fields | prefixed("local", outlook.local._asdict())
    )


def load_outlook(path: Path) -> Outlook:
    arrays = load_arrays(path)
    fields: dict[str, Any] = {
        x: arrays[x] if arrays[x].ndim else arrays[x].item() for x in _OUTLOOK_FIELDS
    }
    return Outlook(**fields, local=LocalDemand(**part_of("local", arrays)))


def with_tail(outlook: Outlook, past: Trace, cover_bytes: int) -> Outlook:
    """A single outlook made after `past`, extended as `ForecastStore.open` would."""
    return Tail(cover_bytes).extend(outlook, past)
