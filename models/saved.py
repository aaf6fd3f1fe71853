"""Models on disk: a manifest, and the weights as plain arrays."""

import json
from dataclasses import dataclass
from pathlib import Path
from typing import Self

from cellcache.datasets.trace import Trace
from cellcache.models.arrays_file import load_arrays, save_arrays
from cellcache.models.forecaster import STATE, Weights
from cellcache.models.manifest import MANIFEST, damaged, read_manifest, write_manifest
from cellcache.models.settings import ModelSettings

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
            if manifest["format"] == 1 and manifest["name"] == "learned":
                weights = _from_format_1(weights)
            settings = ModelSettings.model_validate(manifest["settings"])
            seen = trace.head(manifest["rows"])
            return cls(manifest["name"], settings, weights, seen, manifest["learned_rows"])
        except (ValueError, KeyError) as error:
            raise damaged(folder, error) from error


def _from_format_1(weights: Weights) -> Weights:
    """Networks had names of their own for what is now a `state_dict`, and a shape if untrained."""
    upgraded = {}
    for key, value in weights.items():
        part, _, name = key.partition(".")
        if part not in ("load", "cell", "person") or name in ("centre", "spread"):
            upgraded[key] = value
        elif name != "shape":
            upgraded[key.replace("_", ".") if name.endswith("_bias") else f"{key}.weight"] = value
    return upgraded


def learned_rows(folder: Path) -> int:
    """Of the model in `folder`, without loading it."""
    try:
        return int(json.loads((folder / MANIFEST).read_bytes())["learned_rows"])
    except (OSError, ValueError, KeyError, TypeError) as error:
        raise damaged(folder, error) from error
