"""Models on disk: a manifest, and the weights as plain arrays."""

import json
from dataclasses import dataclass
from pathlib import Path
from typing import Self

from cellcache.datasets.trace import Trace
from cellcache.models.forecaster import STATE, Weights
from cellcache.models.settings import ModelSettings
from cellcache.models.storage.arrays_file import load_arrays, save_arrays
from cellcache.models.storage.manifest import MANIFEST, damaged, read_manifest, write_manifest

_WEIGHTS = "weights.npz"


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
        own = {name: x for name, x in self.weights.items() if not name.startswith(f"{STATE}.")}
        save_arrays(folder / _WEIGHTS, own)
        fields = {
            "name": self.name,
            "learned_rows": self.learned_rows,
            "settings": self.settings.model_dump(
                mode="json", include=set(ModelSettings.model_fields)
            ),
        }
        write_manifest(folder, self.seen, fields)

    @classmethod
    def load(cls, folder: Path, trace: Trace) -> Self:
        manifest = read_manifest(folder, trace)
        weights = load_arrays(folder / _WEIGHTS)
        try:
            settings = ModelSettings.model_validate(manifest["settings"])
            seen = trace.head(manifest["rows"])
            return cls(manifest["name"], settings, weights, seen, manifest["learned_rows"])
        except (ValueError, KeyError) as error:
            raise damaged(folder, error) from error


def learned_rows(folder: Path) -> int:
    """Of the model in `folder`, without loading it."""
    try:
        return int(json.loads((folder / MANIFEST).read_bytes())["learned_rows"])
    except (OSError, ValueError, KeyError, TypeError) as error:
        raise damaged(folder, error) from error
