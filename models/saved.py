"""Models on disk: a manifest, and the weights as plain arrays."""

import json
import zipfile
from dataclasses import dataclass
from pathlib import Path
from typing import Self

import numpy as np

from cellcache.datasets.trace import Trace
from cellcache.models.forecaster import Weights
from cellcache.models.manifest import MANIFEST, damaged, read_manifest, write_manifest
from cellcache.models.settings import ModelSettings

_WEIGHTS = "weights.npz"


def _save_arrays(path: Path, arrays: Weights) -> None:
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
        _save_arrays(folder / _WEIGHTS, self.weights)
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
        try:
            with (folder / _WEIGHTS).open("rb") as file, np.load(file) as archive:
                weights = dict(archive)
            if manifest["format"] == 1 and manifest["name"] == "learned":
                weights = _from_format_1(weights)
            settings = ModelSettings.model_validate(manifest["settings"])
            seen = trace.head(manifest["rows"])
            return cls(manifest["name"], settings, weights, seen, manifest["learned_rows"])
        except (OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile) as error:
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
