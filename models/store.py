"""Models and forecasts on disk, each with a manifest of its format and of the log behind it."""

import json
import zipfile
import zlib
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from cellcache.arrays import Floats, Ints
from cellcache.datasets.trace import Trace
from cellcache.demand import Demand, Outlook
from cellcache.errors import InputError
from cellcache.models.counting.counts import Tail
from cellcache.models.forecaster import Weights
from cellcache.models.settings import ModelSettings

FORMAT = 1
"""Also covers the learned forecaster's features: to change one is to change the format."""
_MANIFEST = "manifest.json"

_WEIGHTS = "weights.npz"

# A rate takes 16 bits: 0 for none, else its logarithm, in steps of 0.07%.
_STEPS_PER_DOUBLING = 1024
_LOWEST_POWER = -40
_RATES = np.exp2(np.arange(2**16) / _STEPS_PER_DOUBLING + _LOWEST_POWER)
_RATES[0] = 0


def _checksum(trace: Trace, rows: int) -> int:
    checksum = 0
    for codes in (trace.user, trace.item, trace.station):
        checksum = zlib.crc32(np.ascontiguousarray(codes[:rows], "<i4").data, checksum)
    return checksum


def _write_manifest(folder: Path, trace: Trace, fields: dict[str, Any]) -> None:
    log = {"rows": len(trace), "checksum": _checksum(trace, len(trace))}
    text = json.dumps({"format": FORMAT, **log, **fields}, indent=1, allow_nan=False)
    (folder / _MANIFEST).write_text(text + "\n", encoding="utf-8")


def _read_manifest(folder: Path, trace: Trace) -> dict[str, Any]:
    """The manifest of `folder`, which must have been made from `trace` or from its beginning."""
    try:
        manifest = json.loads((folder / _MANIFEST).read_text(encoding="utf-8"))
        newer = manifest["format"] > FORMAT
        matches = newer or manifest["checksum"] == _checksum(trace, manifest["rows"])
    except (OSError, ValueError, KeyError, TypeError) as error:
        raise _damaged(folder / _MANIFEST, error) from error
    if newer:
        raise InputError(
            f"{folder} has format {manifest['format']}, and this cellcache reads up to {FORMAT}; "
            "upgrade cellcache"
        )
    if not matches:
        raise InputError(f"{folder} was made from another log; run the pipeline again on this one")
    return manifest


def _damaged(path: Path, error: Exception) -> InputError:
    return InputError(f"{path} is missing or damaged ({error}); run the pipeline again")


def save_arrays(path: Path, arrays: Weights) -> None:
    """Like `numpy.savez`, but equal arrays give equal bytes: a bare ZipInfo has a fixed date."""
    with zipfile.ZipFile(path, "w") as archive:
        for name, array in sorted(arrays.items()):
            with archive.open(zipfile.ZipInfo(f"{name}.npy"), "w", force_zip64=True) as file:
                np.save(file, array, allow_pickle=False)


@dataclass(frozen=True)
class SavedModel:
    name: str
    settings: ModelSettings
    weights: Weights
    seen: Trace
    """The requests that it has counted."""
    learned_rows: int
    """How many of them its weights have learned from."""

    def fitting(self, settings: ModelSettings) -> ModelSettings:
        """`settings`, but for those of the rating model, which the weights have fixed."""
        return settings.model_copy(update={"rating": self.settings.rating})

    def save(self, folder: Path) -> None:
        folder.mkdir(parents=True, exist_ok=True)
        save_arrays(folder / _WEIGHTS, self.weights)
        fields = {
            "name": self.name,
            "learned_rows": self.learned_rows,
            "settings": self.settings.model_dump(
                mode="json", include=set(ModelSettings.model_fields)
            ),
        }
        _write_manifest(folder, self.seen, fields)

    @classmethod
    def load(cls, folder: Path, trace: Trace) -> Self:
        manifest = _read_manifest(folder, trace)
        try:
            with (folder / _WEIGHTS).open("rb") as file, np.load(file) as archive:
                weights = dict(archive)
            settings = ModelSettings.model_validate(manifest["settings"])
            seen = trace.head(manifest["rows"])
            return cls(manifest["name"], settings, weights, seen, manifest["learned_rows"])
        except (OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile) as error:
            raise _damaged(folder, error) from error


def _encode(rates: Floats) -> bytes:
    powers = np.log2(np.maximum(rates, 2.0**_LOWEST_POWER)) - _LOWEST_POWER
    return np.minimum(np.rint(powers * _STEPS_PER_DOUBLING), 2**16 - 1).astype("<u2").tobytes()


def _slot_type(stations: int) -> np.dtype[np.void]:
    whole = [(name, "<i8") for name in ("first_item", "items", "first_rate", "layers")]
    real = [(name, "<f8") for name in ("seconds", "memory", "half_life")]
    return np.dtype([*whole, *real, ("unlisted", "<f4", (2, stations))])


def write_forecasts(outlooks: Iterable[Outlook], trace: Trace, folder: Path) -> None:
    """Write `folder/demand`, holding one outlook in memory at a time."""
    folder = folder / "demand"
    folder.mkdir(parents=True, exist_ok=True)
    item_type = "<u2" if len(trace.catalog) <= 2**16 else "<u4"
    slots: list[tuple[Any, ...]] = []
    first_item = 0
    last = None
    with (folder / "items.bin").open("wb") as items, (folder / "rates.bin").open("wb") as rates:
        for outlook in outlooks:
            if outlook is last:
                slots.append(slots[-1])
                continue
            last = outlook
            layers = [outlook.requests]
            if outlook.steady is not outlook.requests:
                layers.append(outlook.steady)
            place = (first_item, len(outlook.items), rates.tell() // 2, len(layers))
            unlisted = (outlook.unlisted, outlook.steady_unlisted)
            slots.append((*place, outlook.seconds, outlook.memory, outlook.half_life, unlisted))
            items.write(outlook.items.astype(item_type).tobytes())
            rates.writelines(_encode(layer) for layer in layers)
            first_item += len(outlook.items)
        sizes = {"items": first_item, "rates": rates.tell() // 2}
    np.save(folder / "slots.npy", np.array(slots, _slot_type(len(trace.stations))))
    _write_manifest(folder, trace, {"item_type": item_type, **sizes})


def _mapped(path: Path, dtype: str, length: int) -> Ints:
    if not length:
        return np.zeros(0, dtype)
    return np.asarray(np.memmap(path, dtype, mode="r", shape=length))


class ForecastStore:
    """Stored forecasts, memory-mapped. Reading them in order is quickest."""

    def __init__(
        self, trace: Trace, slots: NDArray[Any], items: Ints, rates: Ints, tail: Tail
    ) -> None:
        self._trace = trace
        self._slots = slots
        self._items = items
        self._rates = rates
        self._tail = tail

    @classmethod
    def open(cls, folder: Path, trace: Trace, cover_bytes: int = 0) -> Self:
        """The forecasts that `forecast` wrote to `folder`, listing at least `cover_bytes`."""
        folder = folder / "demand"
        manifest = _read_manifest(folder, trace)
        try:
            slots = np.load(folder / "slots.npy")
            items = _mapped(folder / "items.bin", manifest["item_type"], manifest["items"])
            rates = _mapped(folder / "rates.bin", "<u2", manifest["rates"])
        except (OSError, ValueError, KeyError, EOFError) as error:
            raise _damaged(folder, error) from error
        if len(slots) != len(trace.plan_rows):
            raise InputError(f"{folder} was made for other slots; run the forecast stage again")
        return cls(trace, slots, items, rates, Tail(cover_bytes))

    def __len__(self) -> int:
        return len(self._slots)

    def part(self, trace: Trace, slots: Ints, stations: Ints, share: float, cover: int) -> Self:
        """Some slots and stations, in memory, for the `trace` that has `share` of the requests."""
        own = np.zeros(len(slots), _slot_type(len(stations)))
        items, rates = [], []
        for k, slot in enumerate(self._slots[slots]):
            items.append(self._items[slot["first_item"] :][: slot["items"]])
            rates.append(self._codes(slot)[:, stations].ravel())
            own["unlisted"][k] = slot["unlisted"][:, stations]
        for name in ("items", "layers", "seconds", "memory", "half_life"):
            own[name] = self._slots[name][slots]
        own["memory"] *= share
        for name, arrays in (("first_item", items), ("first_rate", rates)):
            own[name][1:] = np.cumsum([len(array) for array in arrays[:-1]])
        return type(self)(trace, own, np.concatenate(items), np.concatenate(rates), Tail(cover))

    def demand(self, k: int) -> Demand:
        """The demand of the slot that starts at `trace.plan_rows[k]`."""
        return self.outlook(k)

    def outlook(self, k: int) -> Outlook:
        """The same, with how it is expected to go on."""
        first_item, count, _, _, seconds, memory, half_life, unlisted = self._slots[k]
        rates = list(_RATES.take(self._codes(self._slots[k])))
        stored = Outlook(
            items=self._items[first_item : first_item + count].astype(np.int64),
            requests=rates[0],
            seconds=float(seconds),
            steady=rates[-1],
            unlisted=unlisted[0].astype(float),
            steady_unlisted=unlisted[1].astype(float),
            memory=float(memory),
            half_life=float(half_life),
        )
        return self._tail.extend(stored, self._trace.head(self._trace.plan_rows[k]))

    def _codes(self, slot: Any) -> Ints:
        """`[layer, station, candidate]`."""
        shape = (slot["layers"], len(self._trace.stations), slot["items"])
        return self._rates[slot["first_rate"] :][: shape[0] * shape[1] * shape[2]].reshape(shape)


def with_tail(outlook: Outlook, past: Trace, cover_bytes: int) -> Outlook:
    """A single outlook made after `past`, extended as `ForecastStore.open` would."""
    return Tail(cover_bytes).extend(outlook, past)
